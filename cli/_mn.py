"""`fairmeter mn`."""

from __future__ import annotations

import click

from fairmeter.cli._kernel_option import kernel_option
from fairmeter.lab.mn._plugin._session import run_in_lab


@click.command(
    context_settings={"ignore_unknown_options": True, "allow_interspersed_args": False, "help_option_names": ["--help"]}
)
@kernel_option
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def mn(kernel: str, arguments: tuple[str, ...]) -> None:
    """Run Mininet's mn with the plugin loaded and chosen, in a private lab.

    ARGUMENTS are mn's own, which -h lists; or a Python script that uses Mininet, and its arguments. --topo also
    takes any SCENARIO. --kernel comes first. These may follow, before the script if there is one:

    \b
        --policy NAME      the policy, and -o KEY=VALUE for its options
        --flows SOURCE     all-pairs, gravity or a CSV file
        --flow WORDS       one flow, as for `flow add`; repeatable
        --routing NAME     shortest, ecmp or ksp,k=4; add ,by=delay or ,by=weight
        --capacity RATE    for links without bw
        --forwarding WHO   fairmeter, or existing to keep your controller's or bridges'
        --app APP          start your controller in the lab: a Ryu or os-ken app, or a command
        --app-log FILE     where its output goes, in place of the terminal
        --dashboard        serve a live page on loopback; --dashboard-port PORT chooses its port
        --scale, ...       any setting of `fairmeter run`

    \b
        fairmeter mn --topo torus,3,3 --link tc,bw=10 --test pingall
        fairmeter mn --topo dumbbell,3 --policy tokens
        fairmeter mn --flow 'h1 h2 demand=2M' my_script.py
    """
    raise SystemExit(run_in_lab(arguments, kernel))
