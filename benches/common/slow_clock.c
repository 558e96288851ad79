/*
 * Preloaded under callgrind, which runs a server about this many times slower. With real clocks,
 * a point select would look like a long statement and take a path that it never takes natively.
 */
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define SLOWDOWN 50
#define SECOND 1000000000ULL

int clock_gettime(clockid_t clock, struct timespec *time)
{
    int failed = syscall(SYS_clock_gettime, clock, time);

    if (!failed && clock != CLOCK_REALTIME) {
        unsigned long long slowed = (time->tv_sec * SECOND + time->tv_nsec) / SLOWDOWN;

        time->tv_sec = slowed / SECOND;
        time->tv_nsec = slowed % SECOND;
    }
    return failed;
}
