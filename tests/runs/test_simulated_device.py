"""Whole fits with real numbers under CUDA's rules, on a device that is the CPU in disguise."""

import pytest
import torch
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import hspinn_lightning as hs
from hspinn_lightning.optim.team import Team
from hspinn_lightning.stages.sequence import STAGES

DEVICE, HOST = torch.device("cpu", 1), torch.device("cpu")
TAGGED = {}  # storages by their address, kept alive so that none is used again
MAY_MIX = {"copy_", "__set__", "new_tensor", "_has_compatible_shallow_copy_type"}


def is_on_device(tensor):
    with torch._C.DisableTorchFunction():
        return torch.func.debug_unwrap(tensor).untyped_storage()._cdata in TAGGED


def tensors(*values):
    return [each for each in tree_leaves(values) if isinstance(each, Tensor)]


def tag(result):
    for tensor in tensors(result):
        storage = torch.func.debug_unwrap(tensor).untyped_storage()  # torch.func wraps its tensors
        TAGGED[storage._cdata] = storage
    return result


class CudaRules(TorchFunctionMode):
    """Tags the storages that would be on a GPU. They mix with no host tensor but a scalar or an index."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, kwargs or {}
        given = tensors(args, kwargs)
        tagged = [is_on_device(each) for each in given]
        if name == "__get__" and tagged[0] and function.__self__ in (Tensor.device, Tensor.is_cpu):
            return DEVICE if function.__self__ is Tensor.device else False
        if name in ("numpy", "__array__") and tagged[0]:
            raise RuntimeError("a tensor on the device cannot become an array")
        if (target := self.target(name, args, kwargs)) is not None:
            moved = function(*map(self.real, args), **{key: self.real(each) for key, each in kwargs.items()})
            if given and moved.untyped_storage() is given[0].untyped_storage() and tagged[0] != target:
                moved = moved.clone()
            return tag(moved) if target else moved
        mixed = [each for each, there in zip(given, tagged, strict=True) if not there and each.ndim]
        if name in ("__getitem__", "__setitem__") and tagged[0]:
            mixed = [each for each in mixed if each.is_floating_point()]
        if any(tagged) and mixed and name not in MAY_MIX:
            raise RuntimeError(f"{name} mixes the device and the host")
        result = function(*args, **kwargs)
        if name in MAY_MIX or name == "__get__":
            return tag(result) if tagged[0] and name != "__get__" else result
        return tag(result) if any(tagged) else result

    @staticmethod
    def real(value):
        return HOST if isinstance(value, torch.device) else value

    @staticmethod
    def target(name, args, kwargs):
        """Whether the call asks for the device or for the host, if it asks at all."""
        if name == "cpu":
            return False
        for each in [*(args[1:] if name in ("to", "type_as") else ()), kwargs.get("device")]:
            if isinstance(each, Tensor):
                return is_on_device(each)
            if isinstance(each, torch.device | str):
                return torch.device(each) == DEVICE
        return None


class StrictTeam(Team):
    """NCCL takes only contiguous tensors on the device."""

    def sum(self, tensor):
        assert is_on_device(tensor) and tensor.is_contiguous()
        return tensor

    agree = sum

    def gather(self, rows):
        assert is_on_device(rows)
        return rows


@pytest.fixture(autouse=True)
def free_the_device():
    yield
    TAGGED.clear()


def problem():
    return hs.PDE(
        {"x": [0, 1], "y": [0, 1]},
        ["-laplace(u) = q*sin(x) - u^2"],
        ["u = y on x = 0", "u_n + u = 1 on rest"],
        unknowns={"q": 1},
        observations={"x": [0.3, 0.9], "y": [0.5, 0.2], "u": [0.7, 0.9]},
        exact={"u": "x"},
        sampling={"method": "residual", "interior": 48},
    )


def test_the_rules_catch_what_cuda_would():
    with CudaRules():
        there, here = torch.ones(2).to(DEVICE), torch.ones(2)
        assert ((there + here[0]).cpu() + here).numpy().tolist() == [3, 3]
        with pytest.raises(RuntimeError, match="mixes"):
            there.sin()[:2] + here
        with pytest.raises(RuntimeError, match="array"):
            torch.zeros(2, device=there.device).numpy()


@pytest.mark.parametrize("stage", [kind.name for kind in STAGES if kind.name != "members"])
def test_a_stage_trains_and_resumes_on_a_device_and_is_then_tested_on_the_cpu(train, monkeypatch, stage):
    settings = {"network": {"width": 4, "depth": 2}, "tolerance": 0, stage: {"steps": 4}}
    expected = train(problem(), **settings)
    with CudaRules(), monkeypatch.context() as patch:
        patch.setattr("hspinn_lightning.module.Team", StrictTeam)
        last = None
        for steps in 2, -1:
            trainer = {"strategy": SingleDeviceStrategy(DEVICE), "max_steps": steps}
            run = train(problem(), trainer, last, **settings)
            assert is_on_device(run.model.progress.weights)
            last = run.last
        assert run.model(x=0.4, y=0.6)["u"] == pytest.approx(expected.model(x=0.4, y=0.6)["u"], abs=1e-9)
        patch.undo()
        (tested,) = expected.trainer.test(run.model, problem(), verbose=False)
    assert tested["error/u/rel_l2"] == pytest.approx(expected.summary["errors"]["u"]["rel_l2"])


def test_a_family_runs_and_resumes_on_a_device(train, monkeypatch):
    data = {"x": [0, "L"]}, ["u_xx = u^2"], ["u = x on boundary"]
    pde = hs.PDE(*data, parameters={"L": [1, 2]}, quantities={"total": "integral(u)"})
    settings, last = {"members": {"steps": 6}, "tolerance": 1e-4, "estimate": True}, None
    expected = train(pde, **settings).model(x=0.5, L=1.2)["u"]
    with CudaRules():
        monkeypatch.setattr("hspinn_lightning.module.Team", StrictTeam)
        for steps in 2, -1:
            run = train(pde, {"strategy": SingleDeviceStrategy(DEVICE), "max_steps": steps}, last, **settings)
            last = run.last
        assert run.model(x=0.5, L=1.2)["u"] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("space", ["", "x", "xy"])
def test_a_march_runs_and_resumes_on_a_device(train, monkeypatch, space):
    domain, point = {x: [0, 1] for x in [*space, "t"]}, dict.fromkeys([*space, "t"], 0.05)
    conditions = (
        ["u = 0 on x = 0", "u_n = 0 on rest", "u = sin(pi*x/2) on t = 0"] if space else ["u = 1 on t = 0"]
    )
    data = domain, ["u_t = laplace(u)/20 - u^2" if space else "u_t = -u^2"], conditions
    settings, last = {"patches": {"steps": 4}, "tolerance": 1e-5, "estimate": False}, None
    expected = train(hs.PDE(*data), **settings).model(**point)["u"]
    with CudaRules():
        monkeypatch.setattr("hspinn_lightning.module.Team", StrictTeam)
        for steps in 2, -1:
            run = train(
                hs.PDE(*data),
                {"strategy": SingleDeviceStrategy(DEVICE), "max_steps": steps},
                last,
                **settings,
            )
            last = run.last
        assert run.model(**point)["u"] == pytest.approx(expected, abs=1e-9)
