
/*
 * fairmeter's additions for virtual time. They are appended to arch/um/kernel/time.c.
 *
 * fairmeter.fds=A,B,... makes each of the host's descriptors a character device, with its place in the list as the
 * minor number. Input and output on it block the whole kernel and raise no interrupt, so they take no virtual time,
 * however long the host takes. The ioctl HOST_IO_WAIT waits for input for at most its argument, in the host's
 * milliseconds, and returns whether there is some.
 *
 * fairmeter.status_fd=N is a file of one page, in which the host can watch the clock without disturbing the guest.
 */
#include <linux/fs.h>
#include <linux/moduleparam.h>
#include <linux/poll.h>
#include <linux/slab.h>
#include <linux/uaccess.h>

#undef MODULE_PARAM_PREFIX
#define MODULE_PARAM_PREFIX "fairmeter."

#define HOST_IO_MAJOR 240 /* set aside for local use */
#define HOST_IO_MAX_FDS 16
#define HOST_IO_MAX_BYTES 65536UL
#define HOST_IO_WAIT 0x66f0

extern int poll(struct pollfd *fds, unsigned long count, int timeout_ms); /* of the host's C library */

static int host_fds[HOST_IO_MAX_FDS];
static int host_fd_count;
module_param_array_named(fds, host_fds, int, &host_fd_count, 0);
static int status_fd = -1;
module_param(status_fd, int, 0);

static struct guest_status {
	u64 time; /* ns, when a process last resumed */
	u64 waits_for_host;
	char process[TASK_COMM_LEN]; /* its name */
} unshared_status, *guest_status = &unshared_status;

void fairmeter_note_process(void);
void fairmeter_note_process(void)
{
	guest_status->time = time_travel_time;
	memcpy(guest_status->process, current->comm, TASK_COMM_LEN);
}

/* Moves all the bytes unless the stream ends, so that the guest cannot tell in what pieces the host moved them. */
static ssize_t host_transfer(struct file *file, char *buffer, size_t count, bool writing)
{
	int fd = host_fds[iminor(file_inode(file))];
	size_t done = 0;
	int moved = 0;

	guest_status->waits_for_host = 1;
	while (done < count) {
		if (writing)
			moved = os_write_file(fd, buffer + done, count - done);
		else
			moved = os_read_file(fd, buffer + done, count - done);
		if (moved > 0)
			done += moved;
		else if (moved != -EINTR)
			break;
	}
	guest_status->waits_for_host = 0;
	return done ? done : moved;
}

static ssize_t host_read(struct file *file, char __user *to, size_t count, loff_t *position)
{
	size_t size = min(count, HOST_IO_MAX_BYTES);
	char *buffer = kmalloc(size, GFP_KERNEL);
	ssize_t done;

	if (!buffer)
		return -ENOMEM;
	done = host_transfer(file, buffer, size, false);
	if (done > 0 && copy_to_user(to, buffer, done))
		done = -EFAULT;
	kfree(buffer);
	return done;
}

static ssize_t host_write(struct file *file, const char __user *from, size_t count, loff_t *position)
{
	size_t size = min(count, HOST_IO_MAX_BYTES);
	char *buffer = memdup_user(from, size);
	ssize_t done;

	if (IS_ERR(buffer))
		return PTR_ERR(buffer);
	done = host_transfer(file, buffer, size, true);
	kfree(buffer);
	return done;
}

static long host_ioctl(struct file *file, unsigned int request, unsigned long timeout_ms)
{
	struct pollfd input = { .fd = host_fds[iminor(file_inode(file))], .events = POLLIN };

	if (request != HOST_IO_WAIT)
		return -ENOTTY;
	return poll(&input, 1, timeout_ms) > 0;
}

static const struct file_operations host_operations = {
	.open = stream_open,
	.read = host_read,
	.write = host_write,
	.unlocked_ioctl = host_ioctl,
};

static int __init host_io_init(void)
{
	if (status_fd >= 0) {
		void *page = (void *)get_zeroed_page(GFP_KERNEL);

		if (!page || os_map_memory(page, status_fd, 0, PAGE_SIZE, 1, 1, 0))
			panic("cannot map fairmeter.status_fd");
		guest_status = page;
	}
	if (!host_fd_count)
		return 0;
	return __register_chrdev(HOST_IO_MAJOR, 0, host_fd_count, "fairmeter", &host_operations);
}
device_initcall(host_io_init);
