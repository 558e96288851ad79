//! Objects, read by key.

use super::error::{Parsed, quoted, suggestion};
use super::json::{Json, JsonKind, Member};

const FEW_MEMBERS: usize = 8;

/// An object whose keys are all known, in any letter case, and do not repeat.
pub(super) struct Fields<'a>(Vec<Member<'a>>);

impl<'a> Fields<'a> {
    pub fn read(object: Json<'a>, known: &[&'static str]) -> Parsed<Self> {
        let mut members = object.members()?;
        for (key, _) in &mut members {
            let Some(name) = known.iter().find(|name| name.eq_ignore_ascii_case(key)) else {
                return Err(format!("unknown key {}; {}", quoted(key), suggestion(key, known)));
            };
            *key = (*name).into();
        }
        Ok(Self(distinct_and_present(members)?))
    }

    pub fn members(&self) -> &[Member<'a>] {
        &self.0
    }

    #[inline]
    pub fn get(&self, key: &str) -> Option<Json<'a>> {
        self.0.iter().find(|member| member.0 == key).map(|member| member.1)
    }

    #[inline]
    pub fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(Json<'a>) -> Parsed<T>,
    ) -> Parsed<Option<T>> {
        let Some(json) = self.get(key) else { return Ok(None) };
        read(json).map(Some).map_err(|cause| format!("{key}: {cause}"))
    }

    pub fn or<T>(
        &self,
        key: &str,
        read: impl FnOnce(Json<'a>) -> Parsed<T>,
        default: T,
    ) -> Parsed<T> {
        Ok(self.optional(key, read)?.unwrap_or(default))
    }

    pub fn required<T>(&self, key: &str, read: impl FnOnce(Json<'a>) -> Parsed<T>) -> Parsed<T> {
        self.optional(key, read)?.ok_or_else(|| format!("\"{key}\" is required"))
    }
}

/// Refuses a repeated key, and drops nulls, which mean "left out".
pub(super) fn distinct_and_present(mut members: Vec<Member>) -> Parsed<Vec<Member>> {
    // Few objects repeat a key, and few are large, so most need no sorted copy of their keys.
    let repeats = |at: usize| members[..at].iter().any(|earlier| earlier.0 == members[at].0);
    if members.len() > FEW_MEMBERS || (1..members.len()).any(repeats) {
        let mut keys: Vec<&str> = members.iter().map(|member| &*member.0).collect();
        keys.sort_unstable();
        if let Some([key, _]) = keys.array_windows().find(|[left, right]| left == right) {
            return Err(format!("key {} is repeated", quoted(key)));
        }
    }
    members.retain(|member| member.1.kind() != JsonKind::Null);
    Ok(members)
}
