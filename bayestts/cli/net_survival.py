"""What the command line adds for an excess hazard: averages over the people in the file."""

from ..data.lexis import LexisData
from ..data.selection import require_records
from ..hazard.fit import HazardFit
from ..quantities import queries
from ..quantities.averages.population import Population
from .tables import cif_text


def averages_text(data: LexisData, fit: HazardFit, s: list[float], standard: str | None) -> str:
    """Net survival and, with a life table, the crude probabilities, of everyone who was fitted."""
    source, hazards = require_records(data._source, "An average"), fit._fitted.hazards
    frame = source.frame.iloc[source.follow_up(data._table).position]
    frame = frame.dropna(subset=list(hazards.formulas.columns))
    results = [
        queries.summarize(Population(hazards, quantity, frame, s, standard=standard))
        for quantity in ["survival", *["crude_cif"] * bool(source.columns.matching)]
    ]
    return "\n\n".join(cif_text(x, None, f", {x.attrs['population']}") for x in results)
