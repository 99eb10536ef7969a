"""Solutions to draw, and what their pictures hold."""

import torch

import torchra


def solved(**content):
    """The unmoved design. It sends nothing, since the tests set what they need of the beamformers and the rates."""
    scenario = torchra.load_scenario(content)
    shape = (
        len(scenario),
        scenario.band.subcarriers,
        scenario.array.elements,
        scenario.users * scenario.terminal.streams,
    )
    beamformers = torch.zeros(shape, dtype=torch.complex128).squeeze(1)
    design = {"beamformers": beamformers, "powers": beamformers.real.sum(-2)}
    return torchra.solve(scenario, lambda problem: design, scheme="fixed")


def titled(figure, words):
    (axes,) = (axes for axes in figure.axes if words in axes.get_title(loc="left"))
    return axes


def drawn(axes, label):
    (collection,) = (collection for collection in axes.collections if collection.get_label() == label)
    return collection


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]
