"""A sweep notices an edit of any helper that a user's object calls, and sends such helpers to its workers."""

import functools
import importlib
import pickle
import sys
import types

import pytest
import torch
from support import oracle

import torchra
from torchra import InputError
from torchra.model import ray_channel
from torchra.sweeps import dependencies
from torchra.sweeps.method_config import make_configs
from torchra.sweeps.portable import fingerprint, pack

# In each, `use()` returns the number that replaces N. The other modules that it needs are in OTHERS.
HELPERS = {
    "cache": "@cache\ndef f(): return N\ndef use(): return f()",
    "recursive": "@lru_cache(8)\ndef f(n): return f(n - 1) if n else N\ndef use(): return f(2)",
    "cached library": "f = cache(operator.neg)\ndef use(): return f(-N)",
    "cached method": "class A:\n @cache\n def __call__(self): return N\nuse = A()",
    "cached_property": "class A:\n @cached_property\n def x(self): return N\ndef use(): return A().x",
    "partial": "@cache\ndef f(x): return x * N\nuse = partial(f, 1)",
    "partialmethod": "class A:\n def f(self, x): return x\n __call__ = partialmethod(f, N)\nuse = A()",
    "wraps": "@wraps(torchra.solve)\ndef use(): return N",
    "decorated": "@torch.no_grad()\ndef use(): return N",
    "closure": "def make(x):\n def f(): return x if x else y\n return f\n y = 0\nuse = make(N)",
    "default": "def f(): return N\ndef use(g=f): return g()",
    "function attribute": "def use(): return use.x\nuse.x = N",
    "class attribute": "class B: x = N\nclass A(B): pass\ndef use(): return A.x",
    "renamed": "class A: xN = 0\ndef use(): return 1 if hasattr(A, 'x1') else 2",
    "named tuple": "class A(collections.namedtuple('A', 'x')):\n def f(self): return N\nuse = A(0).f",
    "dict": "class A(dict):\n def f(self): return N\na = A()\ndef use(): return a.f()",
    "defaultdict": "a = collections.defaultdict(lambda: N)\ndef use(): return a[0]",
    "choice": "def f1(): return 1\ndef f2(): return 2\nfs = [f1, f2, fN, f1, f2]\ndef use(): return fs[2]()",
    "vectorize": "f = numpy.vectorize(lambda x: N)\ndef use(): return f(0)",
    "module": "import own_other\ndef use(): return own_other.f()",
    "folder": "import own_folder.other\ndef use(): return own_folder.other.f()",
}
NOT_SENT = {
    "import in a function": "def use():\n from own_other import f\n return f()",
    "submodule in a function": "def use():\n from own_folder import other\n return other.f()",
    "globals": "def f(): return N\ndef use(): return globals()['f']()",
    "singledispatch": "@singledispatch\ndef f(x): return 0\nf.register(int, lambda x: N)\ndef use(): return f(0)",
    "TorchScript": "@torch.jit.script\ndef f(): return N\ndef use(): return f()",
}
HEADER = "import collections, operator, numpy, torch, torchra\nfrom functools import *\n"
OTHERS = dict.fromkeys(["own_other.py", "own_folder/other.py"], "import functools\n@functools.cache\ndef f(): return N")


def forget():
    for name in [name for name in sys.modules if name.startswith(("own_study", "own_other", "own_folder"))]:
        del sys.modules[name]
    importlib.invalidate_caches()


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Writes the user's modules with a number, and gives their `use` as a new process would find it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "own_folder").mkdir()

    def run(source, number):
        for name, text in {**OTHERS, "own_study.py": HEADER + source}.items():
            (tmp_path / name).write_text(text.replace("N", str(number)))
        forget()
        return importlib.import_module("own_study").use

    yield run
    forget()


@pytest.mark.parametrize("name", HELPERS | NOT_SENT)
def test_an_edit_changes_the_fingerprint(name, load):
    first, again, edited = (fingerprint(load((HELPERS | NOT_SENT)[name], number)) for number in (1, 1, 2))
    assert first == again != edited


@pytest.mark.parametrize("name", HELPERS)
def test_a_worker_needs_no_copy_of_a_helper(name, load, tmp_path):
    message = pack(load(HELPERS[name], 2))
    forget()
    sys.path.remove(str(tmp_path))
    assert pickle.loads(message)() == 2


def test_a_helper_that_cannot_be_sent_is_refused(load):
    with pytest.raises(InputError, match=r"cannot be sent.*singledispatch"):
        pack(load(NOT_SENT["singledispatch"], 1))


def test_the_helpers_of_a_script(monkeypatch):
    script = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    named = "class A:\n def __reduce__(self): return 'single'\nsingle = A()"
    exec(f"{HEADER}{HELPERS['cache'].replace('N', '2')}\n{named}", vars(script))
    with pytest.raises(InputError, match="single of your script cannot be sent"):
        pack(script.single)
    message = pack(script.use)
    del script.f
    assert pickle.loads(message)() == 2


def test_an_edit_of_an_installed_package_changes_the_fingerprint(load, monkeypatch):
    is_installed = dependencies._is_installed
    monkeypatch.setattr(dependencies, "_is_installed", lambda path: path.name == "own_folder" or is_installed(path))
    monkeypatch.setattr(dependencies, "_library_digest", dependencies._library_digest.__wrapped__)
    first, again, edited = (fingerprint(load(HELPERS["folder"], number)) for number in (1, 1, 2))
    assert first == again != edited


def test_a_helper_inside_an_option_counts(load):
    def method(problem, helpers=None):
        return helpers["start"](problem)

    def own_code(number):
        (config,) = make_configs(method, "joint", {"helpers": {"start": load(HELPERS["cache"], number)}})
        return config.own_code

    assert own_code(1) == own_code(1) != own_code(2)


def with_cached_loss(draw):
    loss = functools.cache(draw)
    return oracle.scenario(1).with_channel(lambda batch, geometry: ray_channel(batch, geometry) * loss())


def test_a_cache_that_hides_random_numbers_is_refused():
    torchra.check(with_cached_loss(lambda: 0.5))
    with pytest.raises(InputError, match="another result when it is computed again"):
        torchra.check(with_cached_loss(lambda: torch.rand(())))
    with pytest.raises(InputError, match="another result when it is computed again"):
        torchra.sweep(with_cached_loss(lambda: torch.rand(())), {"radio.power_dbm": [0]})
