//! Words that give prose and SQL away, where they look like a tool's label or a key.

/// The words that begin a statement.
const STATEMENTS: &str =
    "alter call copy create delete drop explain insert merge select update with";
const SQL: &str = "all and any array as between by case cast default distinct else end exists \
    from group having in into is join json jsonb like limit not null on or order returning set \
    then union using values when where";
const PROSE: &str = "a about after also an are args arguments at be because before but can e.g \
    e.g. eg example examples expect expected expects fixme for gives has i.e. if input it its \
    no note of only output parameters params result return returns sample see should so that \
    the these this to todo try usage use was we were will";

pub fn begins_statement(word: &[u8]) -> bool {
    is_among(word, STATEMENTS)
}

pub fn is_sql(word: &[u8]) -> bool {
    begins_statement(word) || is_among(word, SQL)
}

pub fn is_sql_or_prose(word: &[u8]) -> bool {
    is_sql(word) || is_among(word, PROSE)
}

/// Whether it can follow a comparison in SQL.
pub fn ends_condition(word: &[u8]) -> bool {
    [&b"and"[..], b"or", b"then", b"where"].iter().any(|known| known.eq_ignore_ascii_case(word))
}

fn is_among(word: &[u8], list: &str) -> bool {
    list.as_bytes().split(|&byte| byte == b' ').any(|known| known.eq_ignore_ascii_case(word))
}
