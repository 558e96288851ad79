0-- Metabase:: userID: 9 queryType: MBQL
-- Looker Query Context '{"user_id":9,"in":{"a":"\u00e9"}}'
/* Task ID: 0a, user id: 7, db_host:::1, o\'k='x' */ SELECT 1 WHERE -- tenant = 7 AND
true -- late /*blazer,account:,user_id:9*/
