import re
import subprocess
import sys

import pytest

from fairmeter.lab._guest._image import guest_command
from fairmeter.lab._machine._sandbox import sandbox_command

SCRIPT = """
import os
from fairmeter.lab._machine._ovs import wait_for_upcall_handlers, start_daemons
from fairmeter.lab._machine._sandbox import set_up_namespaces
set_up_namespaces()
start_daemons()
os.system("ip link add name near type veth peer name far; ovs-vsctl add-br s -- add-port s far")
wait_for_upcall_handlers()
os.system("ip link set near up; ip link set far up; ip address add 10.0.0.1/24 dev near")
os.system("ping -c 1 -W 0.5 10.0.0.2; ovs-dpctl show")
"""


@pytest.mark.lab
@pytest.mark.needs_guest
def test_a_bridge_that_is_added_just_after_boot_gets_its_packets():
    command = [*guest_command(), *sandbox_command(as_root=True), sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert re.search(r"missed:[1-9]\d* lost:0", done.stdout), done.stdout + done.stderr
