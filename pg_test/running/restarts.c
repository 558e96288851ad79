/* Work that starts again whenever an interrupt is pending, as an SP-GiST insert does. */
#include "postgres.h"

#include "fmgr.h"
#include "miscadmin.h"

#include <time.h>

PG_MODULE_MAGIC;

static double
cpu_ms(void)
{
	struct timespec now;

	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
	return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

PG_FUNCTION_INFO_V1(restarts);

/* Takes the milliseconds of work, and whether to hold off interrupts. Returns how often it restarted. */
Datum
restarts(PG_FUNCTION_ARGS)
{
	for (int count = 0;; count++)
	{
		double		end = cpu_ms() + PG_GETARG_INT32(0);

		InterruptHoldoffCount += PG_GETARG_BOOL(1);
		while (!InterruptPending && cpu_ms() < end)
			;
		InterruptHoldoffCount -= PG_GETARG_BOOL(1);
		if (!InterruptPending)
			PG_RETURN_INT32(count);
		CHECK_FOR_INTERRUPTS();
	}
}

PG_FUNCTION_INFO_V1(deaf);

/* Computes without a check for interrupts, as a loop in PL/Python does, until it is cancelled. */
Datum
deaf(PG_FUNCTION_ARGS)
{
	double		end = cpu_ms() + PG_GETARG_INT32(0) * 1e3;

	while (!QueryCancelPending && !ProcDiePending && cpu_ms() < end)
		;
	CHECK_FOR_INTERRUPTS();
	PG_RETURN_VOID();
}
