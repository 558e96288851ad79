/*
 * Hooks the planner as pg_hint_plan does. The hint SeqScan, in a comment that starts with a plus
 * sign, leaves each table only a sequential scan. Every hook calls the one before it.
 */
#include "postgres.h"

#include "fmgr.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/planner.h"

PG_MODULE_MAGIC;

static planner_hook_type next_planner;
static set_rel_pathlist_hook_type next_paths;
static join_search_hook_type next_search;
static bool is_hinted;

static PlannedStmt *
plan(Query *query, const char *text, int options, ParamListInfo params)
{
	is_hinted = text && strstr(text, "/*+ SeqScan */");
	return (next_planner ? next_planner : standard_planner) (query, text, options, params);
}

static void
paths(PlannerInfo *root, RelOptInfo *rel, Index place, RangeTblEntry *entry)
{
	if (next_paths)
		next_paths(root, rel, place, entry);
	if (entry->rtekind != RTE_RELATION)
		return;
	if (is_hinted)
	{
		rel->pathlist = rel->partial_pathlist = NIL;
		add_path(rel, create_seqscan_path(root, rel, NULL, 0));
	}
}

static RelOptInfo *
search(PlannerInfo *root, int levels, List *inputs)
{
	return (next_search ? next_search : standard_join_search) (root, levels, inputs);
}

/* Only so that a function can cause the library to be loaded. */
PG_FUNCTION_INFO_V1(one);

Datum
one(PG_FUNCTION_ARGS)
{
	PG_RETURN_INT32(1);
}

PGDLLEXPORT void _PG_init(void);

void
_PG_init(void)
{
	next_planner = planner_hook;
	next_paths = set_rel_pathlist_hook;
	next_search = join_search_hook;
	planner_hook = plan;
	set_rel_pathlist_hook = paths;
	join_search_hook = search;
}
