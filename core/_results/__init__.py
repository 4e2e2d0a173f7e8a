"""What a run measured: as it is stored, in a few figures, and by a short name."""

from fairmeter._results._naming import stem_of, title_of
from fairmeter._results._result import (
    RESULT_FILE,
    Delay,
    EventResult,
    FlowResult,
    LinkResult,
    LossCauses,
    MeterRates,
    PathResult,
    PhaseResult,
    Result,
    Series,
)
from fairmeter._results._summary import (
    FEW_TRANSFERS,
    Summary,
    completion_of,
    enforcement_error,
    final_flows,
    group_totals,
    link_names,
    load_of,
    main_events,
    rate_of,
    slowdown_of,
    summarize,
    transfers_of,
)
