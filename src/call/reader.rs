//! Who may see a statement's text: those who may in `pg_stat_statements`.

use crate::pg::session;
use traffic_control_core::base::text::Query;

pub struct Reader {
    role: u32,
    sees_all: bool,
}

impl Reader {
    pub fn new() -> Self {
        let role = session::role();
        Self { role: role.to_u32(), sees_all: session::may_read_all_stats(role) }
    }

    pub fn see<'a>(&self, query: &'a Query) -> Option<&'a str> {
        let may_see = self.sees_all || query.role == self.role;
        (!query.is_empty())
            .then(|| if may_see { query.as_str() } else { "<insufficient privilege>" })
    }
}
