"""Evaluates formula terms on a frame with patsy, whatever engine statsmodels is set to."""

import ast
import builtins
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from spatialendog._typing import Array
from spatialendog.exceptions import (
    DataError,
    FormulaError,
    InferenceWarning,
    Note,
    SpatialEndogError,
    listing,
)
from spatialendog.inputs.columns.blocks import (
    Block,
    like_fitted,
    plain_column,
    refuse_numbers_as_text,
)
from spatialendog.inputs.columns.frames import as_pandas, as_vector
from spatialendog.inputs.columns.label_checks import check_labels, require_single_values
from spatialendog.inputs.columns.labels import along_rows
from spatialendog.inputs.formula.bar import bar_notes
from spatialendog.inputs.formula.evaluation import (
    FEWER_COLUMNS,
    KEEP_EVERY_ROW,
    evaluate,
    is_numeric_column,
    numeric_terms,
)
from spatialendog.inputs.formula.factors import (
    built_from,
    categorised,
    is_call,
    multiplied,
    names_of,
    read_factor,
    variables_of,
    words_of,
)
from spatialendog.inputs.formula.lag_calls import (
    SLAG,
    LagRewriter,
    as_written,
    partly_lagged_response,
    peeled,
    refuse_lagged_response,
    spatial_calls,
    without_weights,
)
from spatialendog.inputs.formula.outside import (
    HELD,
    held_parts,
    hold_outside_parts,
    with_codes,
    with_held_parts,
)
from spatialendog.inputs.formula.parts import parse_terms, split_formula
from spatialendog.inputs.formula.spatial_terms import (
    SHARES,
    Lags,
    SpatialColumn,
    as_shares,
    spatial_columns,
    with_spatial_lag,
    with_weights_applied,
)
from spatialendog.inputs.formula.user_objects import Lost, Stored, restore, restore_format_1, store
from spatialendog.memory import check_array

# A term that calls one of these deals with missing values itself.
_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_UNREAD = object()
_VECTORS = (np.ndarray, pd.Series, pd.Index, pd.arrays.IntegerArray, list)


def _categories(data: Any, *args: Any, **kwargs: Any) -> Any:
    """patsy's ``C``, which by itself cannot read Arrow's dates, or times with a zone."""
    data = as_pandas(data)
    zoned = isinstance(getattr(data, "dtype", None), pd.DatetimeTZDtype)
    return patsy.builtins.C(data.astype(object) if zoned else data, *args, **kwargs)


def _bare_name(node: ast.expr) -> str | None:
    """The variable's name, if ``node`` is a variable as it stands."""
    if not isinstance(node, ast.Name) and not is_call(node, "Q"):
        return None
    names = read_factor(ast.unparse(node))[0]
    return names[-1] if names else None


class Design:
    """A formula with the caller's objects that it uses; builds a block for each role.

    The roles are ``response``, ``exog``, ``endogenous``, ``instruments`` and the keys of
    ``extra``, which holds further terms that share the formula's rows. Regressors made of the
    terms under its key ``controlled`` become endogenous.

    Terms with ``slag`` need the argument ``lags``. Without it they give stand-ins that are not
    lagged, from which a panel predicts its unobserved rows before W is complete.
    """

    _running: dict[str, str] = {}  #: the code that runs for a factor, where that differs
    _held: Any = {}  #: the values of the parts that read no column, by their code
    _stored: Mapping[str, Stored] = {}  #: what a saved result holds of those and the namespace
    _rows = -1
    _bar_notes: tuple[Note, ...] = ()
    _rewritten: dict[str, str] = {}  #: the code of each factor that holds ``lag`` or ``slag``
    time_lags: dict[str, tuple[str, int]] = {}  #: as in ``LagRewriter``, like the next
    lags_the_weights = False
    other_weights: tuple[str, ...] = ()  #: the code of the weights in each ``slag(x, other)``

    def __init__(
        self, formula: str, extra: Mapping[str, str | Sequence[str]], namespace: Mapping[str, Any]
    ) -> None:
        self.formula = formula
        self._extra = dict(extra)
        self._parse()
        used = {name: namespace[name] for name in self.names() if name in namespace}
        for name in set().union(*(read_factor(code)[1] for code in self._codes())):
            if callable(namespace.get(name)):  # a variable called C or Q must not hide patsy's
                used[name] = namespace[name]
        self._namespace: Any = used
        self._running = {}
        self._held = {}

    def _parse(self) -> None:
        self.roles = dict(vars(split_formula(self.formula)))
        self.instrumented = bool(self.roles["endogenous"] or self.roles["instruments"])
        self.roles.update({role: parse_terms(terms) for role, terms in self._extra.items()})
        if self._rewritten:
            for role, terms in self.roles.items():
                self.roles[role] = [with_codes(term, self._rewritten) for term in terms]
        # A regressor built from a term that needs a control, such as z:x, is endogenous too.
        for term in built_from(self.roles["exog"], self.roles.get("controlled", [])):
            self.roles["exog"].remove(term)
            self.roles["endogenous"].append(term)

    @property
    def notes(self) -> list[Note]:
        """A warning of regressors that are called exogenous, yet contain an endogenous one."""
        suspects = list(self.roles["exog"])
        suspects += [t for t in self.roles["instruments"] if t.name() in self.spatial_terms]
        # As it was written, lag(p) reads p.
        written = {name: name for name in self._rewritten}
        suspects += [with_codes(term, written) for term in self.roles["exog"] if written]
        found = built_from(suspects, self.roles["endogenous"])
        names = list(dict.fromkeys(term.name() for term in found))
        spatial = any(name in self.spatial_terms for name in names)
        example = "[p + slag(p) ~ z + slag(z)]" if spatial else "[p + p:x ~ z + z:x]"
        text = (
            f"{listing(names)} is treated as exogenous, but is built from an endogenous term. "
            f"Instrument it too, as in {example}."
        )
        notes = [*self._bar_notes, *[Note(text, InferenceWarning)] * bool(names)]
        if self._rewritten:
            notes += partly_lagged_response(self.roles, self.namespace, self.time_lags)
        return notes

    @property
    def spatial_terms(self) -> tuple[str, ...]:
        """The names of the terms that hold ``slag``, in any role."""
        terms = (term for terms in self.roles.values() for term in terms)
        return tuple(term.name() for term in terms if any(SLAG in f.code for f in term.factors))

    @property
    def uses_model_weights(self) -> bool:
        """Whether some ``slag`` names no weights of its own."""
        return any(not call.args[1].value for code in self._codes() for call in spatial_calls(code))

    def release_weights(self) -> dict[str, Any]:
        """The user's ``other_weights`` by their code, once: they are not the design's to keep."""
        return vars(self).pop("_given_weights", {})

    def __getstate__(self) -> dict[str, Any]:
        # The caller's objects are stored apart and read only when a prediction needs them,
        # so that a result loads even where they cannot.
        stored = dict(self._stored)
        if self._namespace is not _UNREAD:
            words = {word for code in self._codes() for word in words_of(code)}
            for name, value in {**self.namespace, **self._held}.items():
                if name not in stored:
                    stored[name] = store(name, value, words, self._rows)
        plain = {k: v for k, v in vars(self).items() if k not in ("roles", "_held", "_namespace")}
        return {**plain, "_stored": stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_namespace": _UNREAD, **state})
        self._parse()

    @property
    def namespace(self) -> dict[str, Any]:
        """The caller's objects that the formula names."""
        if self._namespace is _UNREAD:
            objects = {name: restore(name, stored) for name, stored in self._stored.items()}
            self._held = {code: x for code, x in objects.items() if not code.isidentifier()}
            self._namespace = {name: x for name, x in objects.items() if name.isidentifier()}
        elif not isinstance(self._namespace, dict):
            names = {word for code in self._codes() for word in names_of(code)}
            unknown = names - {"np", *_PATSY_NAMES, *vars(builtins)}
            self._namespace = dict(restore_format_1(self._namespace, unknown))
        return self._namespace

    def supply(self, objects: Mapping[str, Any]) -> None:
        """Replace saved objects by the caller's objects of the same names."""
        given = {name: objects[name] for name in self.namespace if name in objects}
        self.namespace.update(given)
        self._stored = {name: x for name, x in self._stored.items() if name not in given}

    def regressor_codes(self) -> list[str]:
        """The code of each factor of a regressor."""
        terms = self.roles["exog"] + self.roles["endogenous"]
        return list(dict.fromkeys(factor.code for term in terms for factor in term.factors))

    def name_of(self, code: str) -> str:
        """A factor as the user wrote it."""
        return next((name for name, own in self._rewritten.items() if own == code), code)

    def interactions(self) -> dict[str, list[str]]:
        """Each interaction that is no part of a larger one, with the terms made of its factors."""
        terms = self.roles["exog"] + self.roles["endogenous"]
        factors = {term.name(): set(term.factors) for term in terms if term.factors}
        return {
            name: [part for part, some in factors.items() if some <= own]
            for name, own in factors.items()
            if len(own) > 1 and not any(own < other for other in factors.values())
        }

    def references(self, fitted: pd.DataFrame, lags: Lags | None = None) -> list[str]:
        """The level that each category's coding omits, spelt as in the name of a column."""
        data = self._plain(fitted)
        regressors = self.roles["exog"] + self.roles["endogenous"]
        terms = list(dict.fromkeys(patsy.Term([f]) for term in regressors for f in term.factors))
        lists = [[term] for term in terms] + [[patsy.INTERCEPT, term] for term in terms]
        with self._explained(data):
            infos = self._infos(lists, data, lags)
        references = []
        for term, full, coded in zip(terms, infos, infos[len(terms) :], strict=False):
            code = term.name()
            kept = [name.replace(f"{code}[T.", f"{code}[", 1) for name in coded.column_names]
            references += [name for name in full.column_names if name not in kept][:1]
        return references

    def objects_of(self, code: str) -> dict[str, Any]:
        """The caller's objects that a factor uses, by the name or the code that gives them."""
        namespace = self.namespace
        running = self._run(code)
        objects = {name: namespace[name] for name in names_of(running) if name in namespace}
        return objects | {part: self._held[part] for part in held_parts(running)}

    def factor(self, code: str, fitted: pd.DataFrame) -> Array:
        """The columns that one factor would have as a term of its own."""
        terms = [patsy.Term([patsy.EvalFactor(code)])]
        data = self._plain(fitted[[name for name in variables_of(terms) if name in fitted]])
        with self._explained(data):
            return evaluate(self._infos([terms], data)[0], terms, data, len(fitted), True).values

    def is_rowwise(self, code: str, fitted: pd.DataFrame) -> bool:
        """Whether a factor's value in a row depends on that row of the data alone."""
        if code in fitted:
            return True
        terms = [patsy.Term([patsy.EvalFactor(code)])]
        n = len(fitted)
        data = self._plain(fitted[[name for name in variables_of(terms) if name in fitted]])
        with self._explained(data):
            (info,) = self._infos([terms], data)
            whole = evaluate(info, terms, data, n, True).values
        for rows in np.array_split(np.random.default_rng(0).permutation(n), 2):
            try:
                with self._explained(data):
                    part = {name: column.iloc[rows] for name, column in data.items()}
                    values = evaluate(info, terms, part, len(rows), True).values
            except SpatialEndogError:
                return False
            if not np.allclose(values, whole[rows], rtol=1e-12, atol=1e-9 * np.ptp(whole)):
                return False
        return True

    def gather(self, data: pd.DataFrame) -> pd.DataFrame:
        """The variables that the formula reads: columns, and the caller's arrays of that length."""
        variables = self._columns(data, self.names())
        for name, value in list(self.namespace.items()):
            value = as_vector(value)
            is_vector = isinstance(value, _VECTORS) and np.ndim(value) == 1
            if name in variables and not callable(value):
                del self.namespace[name]
            elif is_vector and len(value) == len(data):
                values = along_rows(value, data.index, True, name)
                del self.namespace[name]
                variables[name] = pd.Series(getattr(values, "array", values), data.index)
        self._rows = len(data)
        self._rewrite_lags(variables)
        self._running = {}
        for code in self._codes():
            running, held = hold_outside_parts(code, self.namespace, [*variables, SLAG], data.index)
            if held:
                self._running[code] = running
                self._held.update(held)
        if self._held or self._rewritten:
            needed = {name for code in self._codes() for name in self.objects_of(code)}
            needed |= {name for c in self._codes() for name in read_factor(self._run(c))[0]}
            self._namespace = {k: v for k, v in self.namespace.items() if k in needed}
        self._bar_notes = bar_notes(self.formula, variables)
        return pd.DataFrame(variables, index=data.index)

    def _rewrite_lags(self, variables: Collection[str]) -> None:
        rewriter = LagRewriter(variables, self.namespace, self._rows)
        codes = {code: rewriter.rewritten(code) for code in self._codes()}
        if rewritten := {name: code for name, code in codes.items() if code != name}:
            self._rewritten = rewritten
            self.time_lags = rewriter.time_lags
            self.lags_the_weights = rewriter.lags_the_weights
            self.other_weights = tuple(rewriter.other_weights)
            if rewriter.other_weights:
                self._given_weights = rewriter.other_weights
            self._parse()
            refuse_lagged_response(self.roles, variables, self.time_lags)

    def missing(self, variables: pd.DataFrame) -> pd.DataFrame:
        """Where each variable that matters is missing."""
        needed = set()
        for code in self._codes():
            names, calls = read_factor(code)
            needed |= set() if calls & _HANDLES_MISSING else set(names)
        return variables[[name for name in variables if name in needed]].isna()

    def check_variables(self, variables: pd.DataFrame) -> list[Note]:
        """Warnings about the labels inside C(). Only a function can make a term of lists."""
        notes = []
        for code in self._codes():
            tree = ast.parse(peeled(code)[0], mode="eval").body
            declared = is_call(tree, "C")
            inner = tree.args[0] if declared else tree  # type: ignore[attr-defined]
            name = _bare_name(inner)
            if name is None or list(variables.columns).count(name) != 1:
                continue
            if declared:
                notes += check_labels([(name, variables[name])])
            else:
                require_single_values(variables[name], name)
        return notes

    def build(self, variables: pd.DataFrame, lags: Lags | None = None) -> dict[str, Block]:
        """Evaluate every role on complete rows."""
        roles = self.roles
        data = self._plain(variables)
        self._screen(data, len(variables))
        if all(is_numeric_column(term, data) for terms in roles.values() for term in terms):
            return {
                role: numeric_terms(terms, data, len(variables)) for role, terms in roles.items()
            }
        for name in variables_of(roles["response"]):
            if name in data and data[name].dtype == bool:
                data[name] = data[name].astype(float)
        with self._explained(data):
            # Each part is coded beside the exogenous terms, so that its dummies omit a level.
            others = [r for r in roles if r not in ("response", "exog", "endogenous") and roles[r]]
            lists = [roles["response"], roles["exog"] + roles["endogenous"]]
            lists += [list(dict.fromkeys(roles["exog"] + roles[role])) for role in others]
            infos = self._infos(lists, data, lags)
            chosen = {"response": infos[0], "exog": infos[1], "endogenous": infos[1]}
            chosen.update(zip(others, infos[2:], strict=True))
            n = len(variables)
            return {role: self._block(role, chosen.get(role), data, n, lags) for role in roles}

    def regressors(
        self,
        fitted: pd.DataFrame,
        new: pd.DataFrame,
        fitted_lags: Lags | None = None,
        lags: Lags | None = None,
    ) -> Block:
        """The formula's regressors on ``new`` rows, coded and centred as on the ``fitted`` ones.

        Parameters
        ----------
        fitted, new : DataFrame
        fitted_lags, lags : sequences of callables, optional
            The spatial lags on each of the two.
        """
        terms = self.roles["exog"] + self.roles["endogenous"]
        old, data = self._old_and_new(terms, fitted, new)
        with self._explained(data):
            (info,) = self._infos([terms], old, fitted_lags)
            parts = [self._block(r, info, data, len(new), lags) for r in ("exog", "endogenous")]
        return Block.join(*parts)

    def spatial_columns(
        self, fitted: pd.DataFrame, new: pd.DataFrame, lags: Lags
    ) -> list[SpatialColumn]:
        """The form of each regressor that holds ``slag``, at ``new`` values of the fitted rows."""
        terms = self.roles["exog"] + self.roles["endogenous"]
        old, data = self._old_and_new(terms, fitted, new)
        with self._explained(data):
            (info,) = self._infos([terms], old, lags)
            return list(spatial_columns(info, with_spatial_lag(data, lags)))

    def _block(self, role: str, info: Any, data: dict, n: int, lags: Lags | None) -> Block:
        data = with_spatial_lag(data, lags)
        block = evaluate(info, self.roles[role], data, n, role == "exog")
        return with_weights_applied(block, info, data, lags) if lags and len(block) else block

    def response(self, fitted: pd.DataFrame, new: pd.DataFrame) -> Block:
        """The formula's response on ``new`` rows, centred as on the ``fitted`` ones."""
        terms = self.roles["response"]
        old, data = self._old_and_new(terms, fitted, new)
        if not data:
            raise DataError("The response reads no column of the data. Write y, not data.y.")
        for name in data:
            if old[name].dtype == bool:
                old[name] = old[name].astype(float)
                data[name] = data[name].astype(float)
        with self._explained(data):
            return evaluate(self._infos([terms], old)[0], terms, data, len(new), False)

    def stacked(self, fitted: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
        """The regressors' variables on the ``fitted`` rows and then on the ``new`` ones."""
        old, data = self._old_and_new(self.roles["exog"] + self.roles["endogenous"], fitted, new)
        columns = {name: pd.concat([old[name], data[name]], ignore_index=True) for name in data}
        return pd.DataFrame(columns, pd.RangeIndex(len(fitted) + len(new)))

    def _old_and_new(
        self, terms: list, fitted: pd.DataFrame, new: pd.DataFrame
    ) -> tuple[dict[str, pd.Series], dict[str, pd.Series]]:
        """The fitted variables, and those of ``new`` that the terms read, with the same types."""
        needed = [name for name in variables_of(terms) if name in fitted]
        if absent := [name for name in needed if name not in new]:
            raise DataError(f"The new data lack {listing(absent)}. Add those columns.")
        gaps = self.missing(new[needed]).any()
        if gaps.any():
            raise DataError(
                f"The new data have missing values in {listing(gaps.index[gaps])}. Every "
                "prediction depends on every unit's values, so fill them in."
            )
        old = self._plain(fitted)
        given = self._plain(self._columns(new, needed))
        return old, {name: like_fitted(name, column, old[name]) for name, column in given.items()}

    def _plain(self, variables: Any) -> dict[str, pd.Series]:
        data = {}
        codes = self._codes()
        products = multiplied(codes)
        labels = categorised(codes)
        for name, column in variables.items():
            coded = any(f"{name}.cat." in code for code in codes)  # codes count unused levels too
            data[name] = column if coded else plain_column(column, name in labels)
            if name in products and data[name].dtype.kind == "i":  # integers overflow silently
                data[name] = data[name].astype(float)
        return data

    def _codes(self) -> list[str]:
        terms = (term for terms in self.roles.values() for term in terms)
        return list(dict.fromkeys(factor.code for term in terms for factor in term.factors))

    def _run(self, code: str) -> str:
        return self._running.get(code, code)

    def names(self) -> list[str]:
        """The names that the terms read: variables, and the caller's objects."""
        return list(dict.fromkeys(name for code in self._codes() for name in read_factor(code)[0]))

    @staticmethod
    def _columns(data: pd.DataFrame, names: list[str]) -> dict[str, pd.Series]:
        if repeated := [name for name in names if (data.columns == name).sum() > 1]:
            raise DataError(f"The data have several columns named {listing(repeated)}. Keep one.")
        return {name: data[name] for name in names if name in data.columns}

    def _infos(
        self, lists: list[list], data: dict[str, pd.Series], lags: Lags | None = None
    ) -> list[patsy.DesignInfo]:
        own = {"np": np, "C": _categories, HELD: self._held, SHARES: as_shares}
        environment = patsy.EvalEnvironment([self.namespace, own])
        for code in {f.code for terms in lists for term in terms for f in term.factors}:
            for name, value in self.objects_of(code).items():
                if isinstance(value, Lost) and name not in data:
                    replace(value, name=name)()
        running = dict(self._running)
        for code in (code for code in self._rewritten.values() if SLAG in code):
            inner, weights = peeled(self._run(code))
            if lags is None:
                running[code] = f"{SHARES}({without_weights(inner)})"
            elif weights:
                running[code] = f"{SHARES}({inner})"
        if running:
            lists = [[with_held_parts(term, running) for term in terms] for terms in lists]
        data = with_spatial_lag(data, lags)
        return patsy.design_matrix_builders(
            lists, lambda: iter([data]), environment, KEEP_EVERY_ROW
        )

    def _screen(self, data: dict[str, pd.Series], n: int) -> None:
        """Refuse numbers stored as text, and terms with too many levels, before patsy starts."""
        levels = {}
        for code in self._codes():
            tree = ast.parse(without_weights(self._run(code)), mode="eval").body
            declared = is_call(tree, "C")
            inner = tree.args[0] if declared or is_call(tree, "I") else tree  # type: ignore[attr-defined]
            with self._explained(data):
                value = self._peek(inner, data, declared)
            if value is None:
                continue
            name = as_written(without_weights(code))
            if not declared and value.dtype.kind in "mMc":
                raise DataError(
                    f"{name} has type {value.dtype}, which is not a real number. Convert it, or "
                    f"write C({name}) for dummies."
                )
            if not declared and value.dtype == object:
                refuse_numbers_as_text(name, value)
            if declared or value.dtype.kind == "O":
                levels[code] = value.nunique()
        for terms in self.roles.values():
            widths = (math.prod(levels.get(f.code, 1) for f in term.factors) for term in terms)
            check_array(n, sum(widths), "The design matrix", FEWER_COLUMNS, copies=2)

    def _peek(self, node: ast.expr, data: dict[str, pd.Series], run: bool) -> pd.Series | None:
        """The values of a bare variable; of any other expression only if asked to evaluate."""
        if (name := _bare_name(node)) is not None:
            return data.get(name)
        if not run:
            return None
        scope = {**_PATSY_NAMES, "np": np, **self.namespace, **data, "Q": data.__getitem__}
        scope[HELD] = self._held
        return pd.Series(np.ravel(eval(ast.unparse(node), scope)))

    @contextmanager
    def _explained(self, data: Mapping[str, Any]) -> Iterator[None]:
        """Report a failure inside a term as a ``FormulaError``."""
        try:
            with np.errstate(all="ignore"):  # non-finite results get an error of their own
                yield
        except (SpatialEndogError, MemoryError):
            raise
        except Exception as error:  # terms run the user's own code
            if isinstance(error.__cause__, SpatialEndogError | MemoryError):
                raise error.__cause__ from None
            reason = getattr(error, "message", None) or f"{type(error).__name__}: {error}"
            sizes = {len(column) for column in data.values()} - {self._rows}
            whole = [
                c for c, x in self._held.items() if getattr(x, "shape", ())[:1] == (self._rows,)
            ]
            if sizes and whole:
                raise FormulaError(
                    f"{listing(whole)} has all {self._rows} rows, but {min(sizes)} are in use "
                    f"({reason}). Make each variable a column of the data, written by its name "
                    "alone: x, not data.x."
                ) from error
            raise FormulaError(
                f"Cannot evaluate {self.formula!r}. {reason}. Check each term against the data's "
                "columns; write names with spaces or symbols as Q('my name')."
            ) from error
