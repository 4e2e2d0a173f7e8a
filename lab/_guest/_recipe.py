"""What goes into the guest kernel beside Linux's source: its options, and a few edits to that source."""

from __future__ import annotations

import hashlib
import re
from pathlib import Path
from typing import NamedTuple

CONFIG = Path(__file__).with_name("kernel.config")
_HOST_IO = Path(__file__).with_name("host_io.c")

_OPTION_PREFIXES = {"sch_": "net_sch_", "cls_": "net_cls_", "act_": "net_act_", "tcp_": "tcp_cong_"}  # by module prefix
_IRREGULAR_OPTIONS = {"tcp_highspeed": "tcp_cong_hstcp", "8021q": "vlan_8021q"}  # by module


class Edit(NamedTuple):
    """A change to a file of Linux. Unlike a patch it needs no context, so it fits many versions."""

    file: str
    pattern: str
    replacement: str
    optional: bool = False  # if later versions of Linux have no need of it

    def apply(self, tree: Path) -> bool:
        """Make the change in a source tree, and return whether the pattern occurred as often as it should."""
        path = tree / self.file
        text, count = re.subn(self.pattern, self.replacement, path.read_text(encoding="utf-8"))
        path.write_text(text, encoding="utf-8")
        return count == 1 or (self.optional and not count)


_SEEDED_GENERATOR = """
/* With random.seed set, random numbers come from SplitMix64. */
static unsigned long long seeded_state;
module_param_named(seed, seeded_state, ullong, 0644);

static void get_seeded_bytes(u8 *buf, size_t len)
{
	size_t done;

	for (done = 0; done < len; done += sizeof(u64)) {
		u64 z = seeded_state += 0x9e3779b97f4a7c15ULL;

		z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL;
		z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL;
		z ^= z >> 31;
		memcpy(buf + done, &z, min_t(size_t, sizeof(z), len - done));
	}
}

"""
_SEEDED_GETRANDOM = """\
	while (seeded_state && iov_iter_count(iter)) {
		get_seeded_bytes(block, sizeof(block));
		copied = copy_to_iter(block, sizeof(block), iter);
		ret += copied;
		if (!iov_iter_count(iter) || copied != sizeof(block))
			return ret ? ret : -EFAULT;
	}

"""
_FAULT_AROUND = """
/* Give the process the other pages of this block too: all of fresh memory, and those of a file that are at hand. */
static void fault_around(struct vm_area_struct *vma, unsigned long address, unsigned int flags)
{
	const unsigned long block = 16 * PAGE_SIZE;
	unsigned long start = max(ALIGN_DOWN(address, block), vma->vm_start);
	unsigned long end = min(ALIGN_DOWN(address, block) + block, vma->vm_end);

	if (vma_is_anonymous(vma) && (flags & FAULT_FLAG_WRITE) && !(vma->vm_flags & VM_GROWSDOWN))
		for (address = start; address < end; address += PAGE_SIZE)
			if (pte_none(*pte_offset_kernel(pmd_off(vma->vm_mm, address), address)))
				handle_mm_fault(vma, address, FAULT_FLAG_WRITE, NULL);
	flush_tlb_range(vma, start, end);
}

"""
_PAUSE_POLLING = """
#include <linux/delay.h>

/*
 * Have a process sleep for 10 us at every sched_yield(), and at every poll(), select() or epoll_wait() of a spin.
 * It spins if it has polled 100 times, and has neither waited nor moved a byte. Each sleep is 1 us longer, up to 1 ms.
 */
static void pause_polling(int syscall, long result)
{
	static struct spin { pid_t pid; unsigned long waits, polls; } spins[256];
	struct spin *spin = &spins[current->pid % ARRAY_SIZE(spins)];
	unsigned long pause;

	if (time_travel_mode != TT_MODE_INFCPU)
		return;
	if (spin->pid != current->pid || spin->waits != current->nvcsw)
		*spin = (struct spin){ .pid = current->pid };
	switch (syscall) {
	case __NR_sched_yield:
		usleep_range(10, 10);
		break;
	case __NR_poll:
	case __NR_ppoll:
	case __NR_select:
	case __NR_pselect6:
	case __NR_epoll_wait:
	case __NR_epoll_pwait:
		if (++spin->polls > 100) {
			pause = min(spin->polls - 100, 1000UL);
			usleep_range(pause, pause);
		}
		break;
	default:
		if (result > 0)
			spin->polls = 0;
	}
	spin->waits = current->nvcsw;
}

"""
_FILE_ERRORS = "ENOENT", "ENOTDIR", "EEXIST", "EACCES", "EROFS", "ENOTTY", "ESPIPE", "EINVAL"

EDITS = (
    # A page fault passes between the host's processes several times, so each one maps 16 pages.
    Edit("arch/um/kernel/trap.c", r"(?=int handle_page_fault\()", _FAULT_AROUND),
    Edit(
        "arch/um/kernel/trap.c",
        r"(?<=\} while \(!pte_present\(\*pte\)\);\n)",
        "\tfault_around(vma, address, flags);\n",
    ),
    # To start a program, Linux 6.1 has the host copy the caller's address space, and then empties the copy.
    Edit("arch/um/kernel/skas/mmu.c", r"(?<=current->mm != &init_mm)(?=\))", " && mm->total_vm", optional=True),
    # In virtual time, reading the clock takes 256 ns, and a system call that fails takes 1 µs, so that a loop which
    # polls comes to an end. At 10 Gbit/s that acts as a slow CPU, so both take 4 ns.
    Edit("arch/um/include/linux/time-internal.h", r"#define TIMER_MULTIPLIER\s+256", "#define TIMER_MULTIPLIER 4"),
    Edit("arch/um/kernel/skas/syscall.c", r"um_udelay\(1\);", "um_ndelay(TIMER_MULTIPLIER);"),
    # netem, BBR and TCP's ports draw on the kernel's random numbers. The parameter `random.seed` makes them repeat, if
    # it is not zero. It can be given at boot, or written to /sys/module/random/parameters/seed.
    Edit("drivers/char/random.c", r"(?=static void _get_random_bytes\(void \*buf, size_t len\)\n)", _SEEDED_GENERATOR),
    Edit(
        "drivers/char/random.c",
        r"(?=\tfirst_block_len = min_t)",
        "\tif (seeded_state)\n\t\treturn get_seeded_bytes(buf, len);\n\n",
    ),
    Edit("drivers/char/random.c", r"if +\((?=!crng_ready\(\)\) \{\s+\\\n)", "if (seeded_state || "),  # skips batches
    # So do those of programs, from which Open vSwitch takes its identifiers and the jitter of its timers.
    Edit("drivers/char/random.c", r"(?=\t/\*\n\t \* Immediately overwrite the ChaCha key)", _SEEDED_GETRANDOM),
    # How many files a program looks for in vain depends on the host, so that takes no time.
    Edit(
        "arch/um/kernel/skas/syscall.c",
        r"(?<=if \(IS_ERR_VALUE\(ret\) &&)",
        "".join(f" ret != -{error} &&" for error in _FILE_ERRORS),
    ),
    # Mininet polls a closed pipe until its program has closed the other. No timer would ever let that program run.
    # ping spins on sched_yield() through the last 10 ms of its interval, which would take millions of calls.
    # iperf3 spins on select() for the last round trip of a test.
    Edit("arch/um/kernel/skas/syscall.c", r"(?=void handle_syscall\()", _PAUSE_POLLING),
    Edit("arch/um/kernel/skas/syscall.c", r"(?=\nout:\n)", "\tpause_polling(syscall, PT_REGS_SYSCALL_RET(regs));\n"),
    # The devices that hold the clock, and the page in which the host watches it.
    Edit("arch/um/kernel/time.c", r"\Z", _HOST_IO.read_text()),
    Edit("arch/um/kernel/process.c", r"(?=void interrupt_end\(void\)\n)", "void fairmeter_note_process(void);\n\n"),
    Edit(
        "arch/um/kernel/process.c",
        r"(?s)(void interrupt_end\(void\)\n.*?\n)(?=}\n)",
        r"\1\tfairmeter_note_process();\n",
    ),
)


def recipe_digest() -> str:
    """Return a digest of the options and the edits."""
    return hashlib.sha256(repr((sorted(_options()), EDITS)).encode()).hexdigest()[:12]


def guest_has(module: str) -> bool:
    """Return whether the guest kernel has built in what is elsewhere a module, such as `sch_netem` or `tcp_bbr`."""
    option = module
    for module_prefix, option_prefix in _OPTION_PREFIXES.items():
        if module.startswith(module_prefix):
            option = option_prefix + module.removeprefix(module_prefix)
    return _IRREGULAR_OPTIONS.get(module, option) in _options()


def _options() -> set[str]:
    """Return the options that are on, in lower case and without `CONFIG_`."""
    return {name.lower() for name in re.findall(r"^CONFIG_(\w+)=y$", CONFIG.read_text(), re.MULTILINE)}
