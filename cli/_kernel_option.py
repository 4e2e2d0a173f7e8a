"""`--kernel`."""

import click

from fairmeter.lab._machine._kernels import KERNELS

kernel_option = click.option(
    "--kernel",
    type=click.Choice(KERNELS),
    default="auto",
    show_default=True,
    envvar="FAIRMETER_KERNEL",
    help="The kernel that the lab runs on. auto boots a guest if the host lacks something, such as delay.",
)
