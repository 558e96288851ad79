//! Shortens a statement's long lists to their first item. What tells an ORM's queries apart comes after
//! their select list, and would otherwise be cut off.

use super::lexer::{continues_name, skip, starts_name};

/// A select list of up to this many bytes is kept whole.
const LONGEST_SELECT_LIST: usize = 64;
/// An `IN` list, an array or a `VALUES` list of up to this many items is kept whole.
const MOST_VALUES: usize = 3;

#[derive(Clone, Copy, PartialEq)]
enum ListKind {
    /// Ends at `FROM`. Without that it is all that the statement says, and is kept.
    Select,
    /// Of `IN (` or `ARRAY[`. Ends at the closing bracket.
    Bracketed,
    /// Ends at the next word.
    Rows,
}

/// Its positions are in the output.
#[derive(Clone, Copy)]
struct OpenList {
    kind: ListKind,
    start: usize,
    first_comma: Option<usize>,
    commas: usize,
}

/// `line` has no literals or comments, and single spaces.
pub(super) fn shorten_lists(line: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(line.len());
    // The list at this depth of brackets, and those outside it.
    let (mut list, mut outer) = (None::<OpenList>, Vec::new());
    let (mut position, mut previous) = (0, &line[..0]);
    while let Some(&byte) = line.get(position) {
        let end = match byte {
            b'"' => line.len().min(skip(line, position + 1, |it| it != b'"') + 1),
            _ if starts_name(byte) => skip(line, position, continues_name),
            _ => position + 1,
        };
        let token = &line[position..end];
        let is = |word: &str| token.eq_ignore_ascii_case(word.as_bytes());
        let follows = |word: &str| previous.eq_ignore_ascii_case(word.as_bytes());
        let open = |kind| Some(OpenList { kind, start: out.len(), first_comma: None, commas: 0 });
        let kind = list.map(|it| it.kind);
        match byte {
            b'(' | b'[' => {
                let has_values = follows("in") || follows("array");
                outer.push(std::mem::replace(
                    &mut list,
                    open(ListKind::Bracketed).filter(|_| has_values),
                ));
            }
            b')' | b']' | b';' => {
                close(list.filter(|it| it.kind != ListKind::Select), &mut out);
                list = outer.pop().flatten();
            }
            b',' => list.iter_mut().for_each(|list| {
                list.first_comma.get_or_insert(out.len());
                list.commas += 1;
            }),
            _ if is("select") => list = open(ListKind::Select),
            _ if is("values") && kind != Some(ListKind::Select) => list = open(ListKind::Rows),
            _ if is("from") && !follows("distinct") && kind == Some(ListKind::Select) => {
                close(list.take(), &mut out);
            }
            _ if starts_name(byte) && kind == Some(ListKind::Rows) => close(list.take(), &mut out),
            _ => {}
        }
        out.extend(token);
        (position, previous) = (end, if byte == b' ' { previous } else { token });
    }
    // The text may have been cut in the middle of lists.
    for list in outer.into_iter().chain([list]).rev() {
        close(list.filter(|it| it.kind != ListKind::Select), &mut out);
    }
    out
}

fn close(list: Option<OpenList>, out: &mut Vec<u8>) {
    let Some(OpenList { kind, start, first_comma: Some(first_comma), commas }) = list else {
        return;
    };
    let is_long = match kind {
        ListKind::Select => commas >= 2 && out.len() - start > LONGEST_SELECT_LIST,
        ListKind::Bracketed | ListKind::Rows => commas >= MOST_VALUES,
    };
    if is_long {
        let ends_in_space = out.ends_with(b" ");
        out.truncate(first_comma);
        out.extend(if ends_in_space { &b", ... "[..] } else { b", ..." });
    }
}
