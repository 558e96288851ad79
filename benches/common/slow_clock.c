/*
 * Preloaded under callgrind, which runs a server about this many times slower. With real clocks,
 * a point select would look like a long statement and take a path that it never takes natively.
 * The date is slowed too, since the extension compares Postgres's timestamps with its own clock.
 */
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

#define SLOWDOWN 100
#define SECOND 1000000000ULL

/* The date slows from here on, and so stays near the truth. */
static time_t loaded_at;

__attribute__((constructor)) static void note_date(void)
{
    loaded_at = time(NULL) - 1;
}

int clock_gettime(clockid_t clock, struct timespec *time)
{
    int failed = syscall(SYS_clock_gettime, clock, time);

    if (!failed) {
        time_t origin = clock == CLOCK_REALTIME ? loaded_at : 0;
        unsigned long long slowed = ((time->tv_sec - origin) * SECOND + time->tv_nsec) / SLOWDOWN;

        time->tv_sec = origin + slowed / SECOND;
        time->tv_nsec = slowed % SECOND;
    }
    return failed;
}

int gettimeofday(struct timeval *restrict date, void *restrict zone)
{
    struct timespec time;
    int failed = clock_gettime(CLOCK_REALTIME, &time);

    (void) zone;
    date->tv_sec = time.tv_sec;
    date->tv_usec = time.tv_nsec / 1000;
    return failed;
}
