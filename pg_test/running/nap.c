/* Sleeps as PL/Perl's sleep() does, which any signal ends. Returns whether it slept to the end. */
#include "postgres.h"

#include "fmgr.h"

#include <unistd.h>

PG_MODULE_MAGIC;

PG_FUNCTION_INFO_V1(nap);

Datum
nap(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(usleep(PG_GETARG_INT32(0) * 1000) == 0);
}
