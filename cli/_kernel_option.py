"""`--kernel` and `--clock`."""

import click

from fairmeter.lab._machine._kernels import CLOCKS, KERNELS

kernel_option = click.option(
    "--kernel",
    type=click.Choice(KERNELS),
    default="auto",
    show_default=True,
    envvar="FAIRMETER_KERNEL",
    help="The kernel that the lab runs on. auto boots a guest for virtual time, or for what the host lacks.",
)

clock_option = click.option(
    "--clock",
    type=click.Choice(CLOCKS),
    default="auto",
    show_default=True,
    help="Virtual time waits for the machine, so any rate is exact. auto takes it if real time will not do.",
)
