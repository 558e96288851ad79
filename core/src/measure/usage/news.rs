//! What has been added to the table since the recorder of history last took it.

use super::{KEY_BYTES, KeyUsage, Load, Usage, UsageKind, VALUE_BYTES};
use crate::base::text::{Query, Text};

#[derive(Clone, Copy)]
pub struct News {
    pub kind: UsageKind,
    /// Empty unless it is a tag.
    pub key: Text<KEY_BYTES>,
    /// `None` for statements without a value, and for values that have lost their place.
    pub value: Option<Text<VALUE_BYTES>>,
    /// False if the value was too long to keep.
    pub is_whole: bool,
    pub query: Option<Query>,
    pub load: Load,
}

impl News {
    pub fn query_id(&self) -> Option<i64> {
        self.value.as_ref().filter(|_| self.kind == UsageKind::QueryId)?.as_str().parse().ok()
    }
}

impl Usage {
    pub fn take_news(&mut self) -> Vec<News> {
        let mut news = Vec::new();
        for (group, kind) in self.fixed.iter_mut().zip(UsageKind::FIXED) {
            group.take_news(kind, &self.queries, &mut news);
        }
        for group in &mut self.tags[..self.tag_keys.taken()] {
            group.take_news(UsageKind::Tag, &[], &mut news);
        }
        news
    }
}

impl KeyUsage {
    fn take_news(&mut self, kind: UsageKind, queries: &[Query], news: &mut Vec<News>) {
        let rest = News {
            kind,
            key: self.key,
            value: None,
            is_whole: false,
            query: None,
            load: Load::default(),
        };
        for (at, unread) in self.unread[..self.places.taken()].iter_mut().enumerate() {
            if *unread != Load::default() {
                let (value, is_whole) = (Some(self.values[at].text), self.values[at].is_whole);
                let query = queries.get(at).copied().filter(|_| kind == UsageKind::QueryId);
                news.push(News { value, is_whole, query, load: std::mem::take(unread), ..rest });
            }
        }
        if self.unread_rest != Load::default() {
            news.push(News { load: std::mem::take(&mut self.unread_rest), ..rest });
        }
    }
}
