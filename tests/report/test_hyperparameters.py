"""What TensorBoard's own back end lists in the HParams tab."""

import pytest
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, backend_context, get_experiment

from torchra.options import OPTIONS


@pytest.mark.parametrize("command", [["compare"], ["sweep", "--vary", "radio.power_dbm=0", "--workers", 1]])
def test_the_options_of_every_method_are_listed(cli, monkeypatch, command):
    for module in ("comparison_report", "sweep_report"):
        monkeypatch.setattr(f"torchra.experiments.{module}.save_figure", lambda figure, stem, formats: None)
    small = ["--set", "random.drops=1", "--schemes", "fixed", "--effort", 0.02]
    assert cli(*command, *small, "--methods", "search,ao,adam", "--out", "out")[0] == 0
    runs = EventMultiplexer().AddRunsFromDirectory("out")
    runs.Reload()
    backend = backend_context.Context(TBContext(data_provider=MultiplexerDataProvider(runs, "out")))
    experiment = get_experiment.Handler(RequestContext(), backend, "", api_pb2.GetExperimentRequest()).run()
    expected = {f"options.{name}" for method in ("search", "ao", "adam") for name in OPTIONS[method].model_fields}
    assert {entry.name for entry in experiment.hparam_infos} >= {*expected, "method", "radio.power_dbm"}
    # The tab shows the first five. The last value of the curve Convergence/1 WSR is the final WSR too.
    shown = [entry.name.tag for entry in experiment.metric_infos[:5]]
    assert shown[0].endswith("WSR")
    assert "WSR" in shown
