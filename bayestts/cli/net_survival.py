"""What the command line adds for an excess hazard: averages over the people in the file."""

from ..data.lexis import LexisData
from ..data.selection import require_records
from ..hazard.fit import HazardFit
from ..quantities import queries
from ..quantities.averages.population import Population
from .tables import estimates_text


def averages_text(data: LexisData, fit: HazardFit, s: list[float], standard: str | None) -> str:
    """Tables of net survival and the crude probabilities, averaged over everyone who was fitted.

    ``data`` is the model's, which still has its records. ``standard`` names any age weights.
    """
    source = require_records(data._source, "An average")
    hazards = fit._fitted.hazards
    people = source.frame.iloc[source.follow_up(data._table).position]
    people = people.dropna(subset=list(hazards.formulas.columns))

    quantities = ["survival"]
    # The crude probabilities need the population's rates at all times, and so a life table.
    if source.columns.matching:
        quantities.append("crude_cif")
    tables = []
    for quantity in quantities:
        average = queries.summarize(Population(hazards, quantity, people, s, standard=standard))
        tables.append(estimates_text(average, population=average.attrs["population"]))
    return "\n\n".join(tables)
