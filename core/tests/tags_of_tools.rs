//! The comments of analytics tools, beside the prose and SQL that look like them.

use traffic_control_core::base::charset::Charset;
use traffic_control_core::policy::tags::{Comments, MAX_VALUE_BYTES, Syntax, Tags};

fn scan(sql: &str) -> Tags {
    let mut tags = Tags::default();
    tags.scan(sql.as_bytes(), Syntax::default());
    tags
}

fn shown(tags: &Tags) -> String {
    tags.iter().map(|(key, value)| format!("<{key}|{value}>")).collect()
}

/// Rows of `comment => tags`, or of a comment that has none. `¶` is a line break.
#[track_caller]
fn assert_table(table: &str) {
    let mut wrong = Vec::new();
    for row in table.trim().lines().map(str::trim) {
        let (comment, expected) = row.split_once(" => ").unwrap_or((row, ""));
        let comment = comment.replace('¶', "\n");
        let mut texts = vec![format!("TABLE t /*{comment}*/"), format!("/* {comment} */ TABLE t")];
        texts.extend((!row.contains('¶')).then(|| format!("-- {comment}\r\nTABLE t")));
        let found = texts.into_iter().map(|sql| (shown(&scan(&sql)), sql));
        wrong.extend(found.filter(|(found, _)| found != expected));
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn json() {
    assert_table(
        r#"
        {"app": "dbt", "node_id": "model.mill.ore"} => <app|dbt><node_id|model.mill.ore>
        {"n":-1.50,"ok":false,"none":null,"list":[1,{"x":2}],"s":""} => <n|-1.50><ok|false><s|>
        {¶ "origins": { "kind": "Data", "deeper": {"id": 3} },¶ "z": 1 } => <kind|Data><id|3><z|1>
        {"who":"J\u00f8rn \"J\"","home town":"a+b","rate":"5%25"} => <who|Jørn "J"><home town|a b><rate|5%25>
        {"bad":"\ud800","":1,"nul":"a\u0000","good":1} => <nul|a\x00><good|1>
        {"a":1,"in":{"a":2}} => <a|2>
        {"cut": 1, "short
        {"a": 1}'::jsonb,
        {a,b}
        [{"a": 1}]
        "#,
    );
    let long = scan(&format!(r#"/*{{"v":"{}","n":1}}*/"#, "€".repeat(MAX_VALUE_BYTES)));
    assert_eq!((long.get("v").unwrap().len(), long.get("n")), (MAX_VALUE_BYTES - 1, Some("1")));
    let deep = format!(r#"/*{{"in":{}1{},"n":1}}*/"#, r#"{"a":"#.repeat(9000), "}".repeat(9000));
    assert_eq!(shown(&scan(&deep)), "<n|1>");

    let mut tags = Tags::default();
    let syntax = Syntax { charset: Charset::from_postgres_name("LATIN1"), ..Syntax::default() };
    tags.scan(b"/*{\"v\":\"f\xfcr\"}*/", syntax);
    assert_eq!(shown(&tags), "<v|für>");
}

#[test]
fn labels() {
    assert_table(
        r#"
        Metabase:: userID: 9 queryType: native queryHash: f00d => <userID|9><queryType|native><queryHash|f00d>
        Looker Query Context '{"user_id":9,"history_slug":"f00d"}' => <user_id|9><history_slug|f00d>
        Sigma Σ {"kind":"adhoc"} => <kind|adhoc>
        Notebook query metadata: {"project": "ore"} => <project|ore>
        Sight 0a1b-2c3d¶{"sheet": 2} => <sheet|2>
        blazer,user_id:9,user_name:Ann Lee,query_id:3 => <user_id|9><user_name|Ann Lee><query_id|3>
        mill, job='crush', shard=2 => <job|crush><shard|2>
        mill - job=crush shard=2 => <job|crush><shard|2>
        mill: {"job":"crush"} => <mill|{"job":"crush"}><job|crush>
        mill: job=crush shard=2 => <mill|job=crush><shard|2><job|crush>
        "#,
    );
}

#[test]
fn keys_with_spaces() {
    assert_table(
        "
        user_id: 9, Job ID: f0-0d, Scheduled: False => <user_id|9><Job ID|f0-0d><Scheduled|False>
        Task ID: food, Query ID: adhoc, Username: Ann Lee => <Task ID|food><Query ID|adhoc><Username|Ann Lee>
        Data Source Name: Main store, Requested By: Ann => <Data Source Name|Main store><Requested By|Ann>
        Query Hash: f00d => <Query Hash|f00d>
        user id: 9, report name: ore => <user id|9><report name|ore>
        app:Mill,user id:9,job:Crush => <app|Mill><user id|9><job|Crush>
        app='Mill',user id='9' => <app|Mill><user id|9>
        ",
    );
}

#[test]
fn an_odd_pair_loses_no_other() {
    assert_table(
        r#"
        account:,user:,job:Crush => <job|Crush>
        job:Crush,action: => <job|Crush>
        db_host:::1,job:Crush => <db_host|::1><job|Crush>
        job:Crush,db_host:::ffff:10.0.0.1,n:1 => <job|Crush><db_host|::ffff:10.0.0.1><n|1>
        o\'clock='9',job='crush' => <o'clock|9><job|crush>
        f(x)='1',a[0]='2',job='crush' => <job|crush>
        2fa:on,job:Crush => <job|Crush>
        ='x',job='crush' => <job|crush>
        name:'Tis,job:Crush => <job|Crush>
        n:1,name:"Bo,job:Crush,q:'x' => <n|1><job|Crush><q|x>
        "#,
    );
}

#[test]
fn prose_hints_and_disabled_sql_have_none() {
    assert_table(
        r#"
        Note to self: tenant=7
        Step 1: load, Step 2: join
        Main query: totals by region
        Monthly Report: totals
        DESIGN NOTE: If a = b, then stop
        first part: users, second part: orders
        Get all users: active, sorted by: name
        load Account id=5, version=2
        Default values: tenant=7, job=x
        Hello, tenant=7 is slow
        however, tenant=7
        returns {"tenant": 7}
        Payload looks like {"tenant": 7}
        some payload {"tenant": 7}
        Payload {"tenant": 7} is too large
        + Leading(a,b) Set(job=x,y=1)
        +odd,job=x
        + {"job": "x"}
        https://example.com/?a=1,job=x
        tenant = 9001 AND
        tenant=9001 and
        t.job = 'x' OR t.job = 'y'
        job='x' AND active
        tenant = any(ids) and age > 2
        tenant = 7¶ AND job = 'x'
        kind = 2 THEN
        AND tenant=7, job=2
        SET Tenant=7, Job=2
        WHERE doc @> '{"tenant": 7}'
        SELECT '{"tenant": 7}'
        jsonb '{"tenant": 7}'
        '{"tenant": 7}'
        doc, '{"tenant": 7}'
        id,tenant = 7
        coalesce(a,tenant=7)
        total::numeric, tenant=7
        "#,
    );
    assert_eq!(shown(&scan("/* id: 4 */ SELECT 1 WHERE\n -- id = 5 AND\n true")), "<id|4>");
}

/// The right side of each row is what version 0.1.0 gave.
#[test]
fn texts_that_resemble_those_shapes_keep_their_tags() {
    assert_table(include_str!("tags_0.1.0.txt"));
}

#[test]
fn a_comment_added_to_a_last_line_comment_is_read() {
    for (sql, expected) in [
        ("SELECT 1 -- it's late /*job:A*/", "<job|A>"),
        ("SELECT 1\n-- LIMIT 5 /*job:A*/ /*n=1*/;\n", "<job|A><n|1>"),
        ("SELECT 1 -- n=1 /*job:A*/", "<n|1><job|A>"),
        ("SELECT 1 -- see /tmp/* /*job:A*/", "<job|A>"),
        ("-- it's late /*job:A*/\nSELECT 1", ""),
        ("SELECT 1 -- /*job:A*/", ""),
        ("SELECT 1; -- select 2 /*job:A*/", ""),
        ("SELECT 1 -- late /*job:A*/ or not", ""),
    ] {
        assert_eq!(shown(&scan(sql)), expected, "{sql}");
        let (mut comments, mut tags) = (Comments::default(), Tags::default());
        comments.find_in(sql.as_bytes(), Syntax::default());
        tags.add_comments(&comments, Charset::default());
        assert_eq!(shown(&tags), expected, "{sql}");
    }
}

#[test]
fn whole_comments_are_kept() {
    let mut tags = scan("-- OreTotals \r\nSELECT '/*no*/' /* a=1 */ -- late /*Mill.crush*/");
    tags.merge(&scan("/*\n merged */"));
    tags.add_setting(b"b=2", Charset::default());
    let expected = ["OreTotals", "a=1", "late", "Mill.crush", "merged"];
    assert_eq!(Vec::from_iter(tags.comments()), expected);
    tags.clear();
    assert_eq!(tags.comments().count(), 0);

    let many = scan(&format!("/*first*/{}/*last*/", "-- a line of prose\n".repeat(10_000)));
    assert_eq!((many.comments().next(), many.comments().last()), (Some("first"), Some("last")));
}
