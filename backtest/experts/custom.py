"""Loads a user's own model, packs it for the workers and checks what it returns."""

import importlib
import pickle
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from backtest.core.code_hash import by_value, fingerprint, is_users, wrap_errors
from backtest.distributions import Distributions, lognormal, normal, poisson, student_t
from backtest.errors import InputError, suggest
from backtest.experts import estimators
from backtest.experts.design import age, usable
from backtest.experts.protocol import FitError, Past
from backtest.study.experts import ESTIMATOR_KEYS, ExpertSection


@dataclass(frozen=True)
class Packed:
    """A model with the code that the workers may lack."""

    pickled: bytes  # made by this program from objects in memory, never read from a file
    fingerprint: str
    where: str

    def unpack(self) -> Callable[[Past], Any]:
        """A new copy for every fit, so that no fit can hand anything to another."""
        try:
            function: Callable[[Past], Any] = pickle.loads(self.pickled)
        except ImportError as error:
            raise InputError(f"{self.where}: a worker cannot load the model: {error}. Install that there.") from None
        return function


def resolved(section: ExpertSection, where: str) -> ExpertSection:
    """The section, with the keys of a scikit-learn regressor filled in if its model turns out to be one."""
    if section.built_in:
        return section
    with _imports_from(section.folder):
        model, options = _load(section, where)
    given = {key: getattr(section, key) for key in ESTIMATOR_KEYS if getattr(section, key) is not None}
    name = section.model_name
    if not estimators.is_estimator(model):
        if given:
            raise InputError(
                f'{where}: the key "{next(iter(given))}" is for built-in models and scikit-learn regressors, '
                f"and {name} is neither. Remove the key, or put it in options."
            )
        return section
    if hasattr(model, "predict_proba"):
        raise InputError(f"{where}: {name} is a classifier. Give a regressor.")
    if section.joint:
        raise InputError(f"{where}: a scikit-learn regressor forecasts one target at a time. Remove joint.")
    if options:
        raise InputError(f"{where}: options are for a class, and this {name} is already made. Set them on the object.")
    keys = {**ESTIMATOR_KEYS, **given}
    if keys["uncertainty"] == "auto":
        keys["uncertainty"] = "return_std" if estimators.returns_std(model) else "past_errors"
    elif keys["uncertainty"] == "return_std" and not estimators.returns_std(model):
        raise InputError(f'{where}: predict of {name} takes no return_std. Use uncertainty = "past_errors".')
    return section.model_copy(update=keys)


def pack(section: ExpertSection, where: str) -> Packed:
    """Installed packages travel by name, and the user's own modules by value."""
    with _imports_from(section.folder):
        function = _function(section, where)
        with wrap_errors(where):
            mark, modules = fingerprint(function, section.folder)
            with by_value(modules):
                return Packed(cloudpickle.dumps(function), mark, where)


def call(function: Callable[[Past], Any], past: Past) -> Distributions:
    """The model's answer as an array (targets, horizons)."""
    for name, column in zip(past.names, past.values.T, strict=True):
        age(column, name)
    usable(past, np.asarray(np.isfinite(past.values[:, : len(past.targets)]).all(axis=1)))
    past.notes.clear()  # what becomes of gaps is the model's own affair
    made = _distributions(function(past))
    shape = (len(past.targets), len(past.horizons))
    if [size for size in made.shape if size != 1] != [size for size in shape if size != 1]:
        wanted = f"{shape}: targets by horizons" if shape[0] > 1 else f"({shape[1]},): one for each of past.horizons"
        raise FitError(f"it returned distributions of shape {made.shape}, and the shape should be {wanted}")
    if not made.given.all():
        raise FitError("it returned a distribution with a NaN parameter")
    return made


def describe(error: BaseException) -> str:
    """An exception in one line, with the last place in the user's code that it passed."""
    # Code that travelled by value has lost its file's name, but its globals still hold it.
    passed = [(frame.f_globals.get("__file__"), line) for frame, line in traceback.walk_tb(error.__traceback__)]
    places = [f" ({Path(file).name}, line {line})" for file, line in passed if file and is_users(file)]
    place = places[-1] if places else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300].rstrip('.')}{place}"


def _distributions(answer: Any) -> Distributions:
    if isinstance(answer, Distributions):
        return answer
    if isinstance(answer, list | tuple) and answer:
        parts = [_distributions(item) for item in answer]
        return Distributions.concatenate([part.reshape(1, -1) for part in parts])
    family = getattr(getattr(answer, "dist", None), "name", None)
    if family in ("norm", "t", "lognorm", "poisson"):
        order = [*(answer.dist.shapes or "").split(), "loc", "scale"]
        given = {"loc": 0.0, "scale": 1.0, **dict(zip(order, answer.args, strict=False)), **answer.kwds}
        if family == "norm":
            return normal(given["loc"], given["scale"])
        if family == "t":
            return student_t(given["df"], given["loc"], given["scale"])
        if not np.any(given["loc"]):
            return poisson(given["mu"]) if family == "poisson" else lognormal(np.log(given["scale"]), given["s"])
    raise FitError(
        f"it returned a {family or type(answer).__name__}, which is not a distribution that can be scored; "
        "return one from backtest.distributions, such as normal(mean, sd)"
    )


def _load(section: ExpertSection, where: str) -> tuple[Any, dict[str, Any]]:
    """The model, made if it is a class, and the options that are left for its calls."""
    model = section.model
    options = section.options or {}
    if isinstance(model, str):
        model = _find(model, section.folder, where)
    if isinstance(model, type):
        try:
            model = model(**options)
            options = {}
        except Exception as error:
            raise InputError(
                f"{where}: {section.model_name} cannot be made: {describe(error)}. Check options."
            ) from None
    return model, options


def _function(section: ExpertSection, where: str) -> Callable[[Past], Any]:
    model, options = _load(section, where)
    if estimators.is_estimator(model):
        keys = {key: section.settings[key] for key in ESTIMATOR_KEYS}
        return partial(estimators.forecast, estimator=estimators.unfitted(model), **keys)
    function = getattr(model, "forecast", model)
    if not callable(function):
        raise InputError(f"{where}: {section.model_name} is neither a function nor has it a method forecast(past).")
    return partial(function, **options)


def _find(path: str, folder: Path, where: str) -> Any:
    name, _, attribute = path.partition(":")
    try:
        module = importlib.import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            file = folder / f"{name.replace('.', '/')}.py"
            raise InputError(f'{where}: there is no module "{name}". Write {file}, or install its package.') from None
        raise InputError(f'{where}: importing "{name}" failed with {describe(error)}. Mend the module.') from None
    try:
        return reduce(getattr, attribute.split("."), module)
    except AttributeError:
        public = [known for known in vars(module) if not known.startswith("_")]
        origin = getattr(module, "__file__", None) or name
        raise InputError(f'{where}: {origin} has no "{attribute}". {suggest(attribute, public)}') from None


@contextmanager
def _imports_from(folder: Path) -> Iterator[None]:
    """Import from the study's folder and then forget it, so that an edit or another study's module is read anew."""
    before = set(sys.modules)
    bytecode = sys.dont_write_bytecode
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = bytecode
        for name in set(sys.modules) - before:
            file = getattr(sys.modules[name], "__file__", None)
            if file and is_users(file) and Path(file).is_relative_to(folder):
                del sys.modules[name]
