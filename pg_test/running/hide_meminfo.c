/* For LD_PRELOAD: hides /proc/meminfo, as systemd's ProcSubset=pid does. */
#include <errno.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#define CURRENT_DIRECTORY (-100)

int
open64(const char *path, int flags, int mode)
{
	if (strcmp(path, "/proc/meminfo") != 0)
		return syscall(SYS_openat, CURRENT_DIRECTORY, path, flags, mode);
	errno = ENOENT;
	return -1;
}
