/*
 * Preloaded into a server that runs under callgrind, and so about SLOWDOWN times slower. With real
 * clocks, a point select would look like a long statement and take a path that it never takes
 * natively. So clocks and timers are slowed to match, the date too, since the extension compares
 * Postgres's timestamps with its own clock.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>
#include <valgrind/callgrind.h>

#define SLOWDOWN 100
#define SECOND 1000000000ULL

/* The date slows from here on, and so stays near the truth. */
static time_t loaded_at;
/* Nanoseconds that the client has skipped, in place of waiting for the slowed clocks. */
static volatile unsigned long long *skipped;

__attribute__((constructor)) static void load(void)
{
    int file = open(getenv("SKIPPED_TIME_FILE"), O_RDONLY);

    skipped = mmap(NULL, sizeof *skipped, PROT_READ, MAP_SHARED, file, 0);
    if (skipped == MAP_FAILED)
        abort();
    close(file);
    loaded_at = time(NULL) - 1;
}

static unsigned long long nanoseconds(struct timespec time)
{
    return time.tv_sec * SECOND + time.tv_nsec;
}

static struct timespec timespec(unsigned long long nanoseconds)
{
    return (struct timespec){nanoseconds / SECOND, nanoseconds % SECOND};
}

/* Natively this is no system call, so its calls are taken off their count. */
__attribute__((noipa)) int read_wall_clock(clockid_t clock, struct timespec *time)
{
    unsigned long long origin = clock == CLOCK_REALTIME ? loaded_at * SECOND : 0;
    int failed = syscall(SYS_clock_gettime, clock, time);

    if (!failed)
        *time = timespec(origin + (nanoseconds(*time) - origin) / SLOWDOWN + *skipped);
    return failed;
}

int clock_gettime(clockid_t clock, struct timespec *time)
{
    int failed;

    if (clock >= 0 && clock != CLOCK_PROCESS_CPUTIME_ID && clock != CLOCK_THREAD_CPUTIME_ID)
        return read_wall_clock(clock, time);
    failed = syscall(SYS_clock_gettime, clock, time);
    if (!failed)
        *time = timespec(nanoseconds(*time) / SLOWDOWN);
    return failed;
}

int gettimeofday(struct timeval *restrict date, void *restrict zone)
{
    struct timespec time;
    int failed = read_wall_clock(CLOCK_REALTIME, &time);

    (void) zone;
    date->tv_sec = time.tv_sec;
    date->tv_usec = time.tv_nsec / 1000;
    return failed;
}

int timer_settime(timer_t timer, int flags, const struct itimerspec *new, struct itimerspec *old)
{
    static __typeof__(timer_settime) *next;
    struct itimerspec slowed = {
        .it_interval = timespec(nanoseconds(new->it_interval) * SLOWDOWN),
        .it_value = timespec(nanoseconds(new->it_value) * SLOWDOWN),
    };

    if (!next)
        next = dlsym(RTLD_NEXT, "timer_settime");
    return next(timer, flags, &slowed, old);
}

/* Counting is slow, so only a backend does it, from its first message after the login. */
ssize_t recv(int socket, void *buffer, size_t length, int flags)
{
    static int is_counting;
    ssize_t received = recvfrom(socket, buffer, length, flags, NULL, NULL);

    if (!is_counting && received > 0 && *(char *) buffer != 0) {
        is_counting = 1;
        CALLGRIND_START_INSTRUMENTATION;
    }
    return received;
}
