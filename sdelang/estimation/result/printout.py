"""A fit as it is printed, in text and in LaTeX."""

import math
from typing import TYPE_CHECKING, NamedTuple

from sdelang.estimation.notes import RIVAL
from sdelang.estimation.result.estimates import ParameterEstimate, PerPathEstimate
from sdelang.language.fitted import Coefficient
from sdelang.language.names import latex_name, latex_text
from sdelang.language.printing import latex_number

if TYPE_CHECKING:
    from sdelang.estimation.result.fit import Fit

_MOST_ROWS_PRINTED, _ROWS_OF_A_LARGE_FIT = 20, 12


class Row(NamedTuple):
    name: str
    term: str
    coefficient: Coefficient
    stderr: float
    doubt: str = ""  # printed in place of the ±

    @property
    def label(self) -> str:
        return f"{self.name}[{self.term}]" if self.term else self.name

    @property
    def error(self) -> str:
        error = float(f"{self.stderr:.2g}")
        return f"{error:#.2g}" if error < 10 else f"{error:g}"


def _choice(fit: "Fit") -> list[str]:
    if not fit._tried:
        return []
    width = max(len(row[0]) for row in fit._tried)
    rows = [
        f"  {name:<{width}}  {'' if math.isnan(gain) else f'{gain:+,.1f}':>10}  {verdict}"
        for name, gain, _, verdict in fit._tried
    ]
    return ["", fit._why, *([f"  {'':<{width}}  {'gain':>10}  checks", *rows] if len(rows) > 1 else [])]


def _rivals(fit: "Fit") -> list[str]:
    rows = [
        f"  {size:>7}  {gain:>+10,.1f}  {verdict:<8}  {name} = {text}"
        for name, text, gain, size, verdict in fit._rivals
    ]
    more = [f"… and {len(rows) - _MOST_ROWS_PRINTED} more in result.alternatives"] * (
        len(rows) > _MOST_ROWS_PRINTED
    )
    return ["", f"  {'numbers':>7}  {'gain':>10}  rivals", *rows[:_MOST_ROWS_PRINTED], *more] if rows else []


def rows_of(fit: "Fit", readable: bool = False) -> list[Row]:
    rows = []
    values = {key.name: value for key, value in fit.model._values.items()}
    for name, estimate in fit._estimates.items():
        if isinstance(estimate, PerPathEstimate):
            rows.append(Row(name, "mean", values[name], estimate.mean_stderr))
            continue
        if isinstance(estimate, ParameterEstimate):
            # The coefficient of a formula that was found is named like that of a basis: f[x].
            stem, _, term = name.partition("[")
            parts = (stem, term[:-1]) if term and stem in (fit._formulas or ()) else (name, "")
            rows.append(Row(*parts, values[name], estimate.stderr, estimate._doubt))
            continue
        expansion = estimate._expansion
        if not expansion.coefficients:
            continue
        labels = expansion.basis.labels(estimate._arguments)
        columns = zip(labels, expansion.coefficients, estimate._stderrs.tolist(), strict=True)
        rows += [
            Row(name, term, c, e)
            for term, c, e in columns
            if (c.value or e) and not (readable and term[0] == "#")
        ]
    return rows


def _remarks(fit: "Fit") -> list[str]:
    """Return the lines below the table. The other findings and warnings are in `diagnostics` and `notes`."""
    options = [f"{name}=True" for name in ("coarse", "noisy") if getattr(fit, name)]
    line = f"{fit.method} fit of {fit.increments:,} increments"
    if fit._method.reports_loglik:
        doubt = f" ± {fit.loglik_stderr:.2f} from {fit._sampling[0]:,} samples" if fit._sampling else ""
        line += f": log-likelihood {fit.loglik:,.2f}{doubt}, AIC {fit.aic:,.2f}, BIC {fit.bic:,.2f}"
    elif options and not fit._options.on_frames:
        line = f"fit with {' and '.join(options)} of {fit.increments:,} increments"
    rivals = [note for note in fit._notes if note.kind == RIVAL]
    texts = [
        note.text for note in fit._notes if note not in rivals[1:] and note.text not in fit.diagnostics.advice
    ]
    more = [f"… and {len(rivals) - 1} more such rivals, in result.notes."] if len(rivals) > 1 else []
    return [line, *texts, *more, *fit.diagnostics.summary.split("\n"), *_rivals(fit), *_choice(fit)]


def _printed_rows(fit: "Fit") -> tuple[list[Row], list[str]]:
    rows = rows_of(fit, readable=True)
    most = _ROWS_OF_A_LARGE_FIT if fit._is_large else _MOST_ROWS_PRINTED
    more = len(rows) - most
    return rows[:most], ([f"… and {more:,} more in result.table()"] if more > 0 else [])


def text(fit: "Fit") -> str:
    """Return the equations, the table and the remarks."""
    rows, more = _printed_rows(fit)
    label_width = max((len(row.label) for row in rows), default=0)
    value_width = max((len(str(row.coefficient)) for row in rows), default=0)
    table = [
        f"  {r.label:<{label_width}}  {r.coefficient!s:>{value_width}} {r.doubt or f'± {r.error}'}"
        for r in rows
    ]
    sentence, source = ([part] if part else [] for part in fit._story)
    blocks = [sentence, [fit._display().text()], table + more, _remarks(fit), source]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def latex(fit: "Fit") -> str:
    """Return the same for a notebook."""
    rows, more = _printed_rows(fit)
    table = [
        f"{latex_name(row.name)} & {latex_text(row.term)} & {latex_number(str(row.coefficient))} & "
        + (latex_text(row.doubt) if row.doubt else rf"\pm\, {latex_number(row.error)}")
        for row in rows
    ]
    array = [r"\begin{array}{llrl}" + r" \\ ".join(table) + r"\end{array}"] if rows else []
    lines = [
        *map(latex_text, filter(None, fit._story[:1])),
        fit._display().latex(),
        *array,
        *map(latex_text, (*more, *_remarks(fit))),
    ]
    return r"$$\begin{array}{l}" + r" \\[1ex] ".join(lines) + r"\end{array}$$"
