/* Runs ANALYZE itself and tells no earlier hook, as TimescaleDB does with several commands. */
#include "postgres.h"

#include "fmgr.h"
#include "tcop/utility.h"

PG_MODULE_MAGIC;

static ProcessUtility_hook_type next;

static void
process(PlannedStmt *planned, const char *text, bool read_only_tree, ProcessUtilityContext context,
		ParamListInfo params, QueryEnvironment *environment, DestReceiver *destination,
		QueryCompletion *completion)
{
	ProcessUtility_hook_type run = next ? next : standard_ProcessUtility;

	if (IsA(planned->utilityStmt, VacuumStmt))
	{
		ereport(NOTICE, errmsg("taken over"));
		run = standard_ProcessUtility;
	}
	run(planned, text, read_only_tree, context, params, environment, destination, completion);
}

PGDLLEXPORT void _PG_init(void);

void
_PG_init(void)
{
	next = ProcessUtility_hook;
	ProcessUtility_hook = process;
}
