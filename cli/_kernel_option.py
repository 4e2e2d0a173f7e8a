"""`--kernel` and `--clock`."""

import click

from fairmeter.lab._machine._kernels import CLOCKS, KERNELS

kernel_option = click.option(
    "--kernel",
    type=click.Choice(KERNELS),
    default="auto",
    show_default=True,
    envvar="FAIRMETER_KERNEL",
    help="The kernel that the lab runs on. auto boots a guest if the host lacks something, such as delay.",
)

clock_option = click.option(
    "--clock",
    type=click.Choice(CLOCKS),
    default="auto",
    show_default=True,
    help="Run in real time, or in virtual time, whose clock waits for the machine.",
)
