//! This process's account of its memory and temporary files, which outlasts a statement.

use super::source::Source;
use super::state::{self, Connection};
use crate::pg::report::Report;
use crate::pg::system::System;
use crate::pg::{Local, cancel, checkpoint, clock, global, memory, process};
use crate::shmem::{self, Segment};
use crate::{policy, settings};
use bytemuck::Zeroable;
use pgrx::PgSqlErrorCode::{ERRCODE_OUT_OF_MEMORY, ERRCODE_WARNING};
use pgrx::pg_sys::Datum;
use std::cell::RefCell;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::text::{QUERY_BYTES, Query, Text};
use traffic_control_core::base::time::Nanos;
use traffic_control_core::decisions::events::{self, Event};
use traffic_control_core::guards::memory::allocation::{self, Allocations};
use traffic_control_core::guards::memory::kept_files::KeptFiles;
use traffic_control_core::guards::memory::kept_memory::KeptMemory;
use traffic_control_core::guards::memory::look::LimitCheck;
use traffic_control_core::guards::memory::own::{Age, Answer, OwnUse};
use traffic_control_core::guards::{Action, Recorded};
use traffic_control_core::policy::config::Mode;
use traffic_control_core::policy::rules::Facts;
use traffic_control_core::policy::{GuardName, Policy, tags};
use traffic_control_core::statement::{Description, Source as _};

pub(super) struct Account {
    pub segment: &'static Segment,
    pub own: OwnUse,
    pub allocations: Allocations,
    kept_memory: KeptMemory<'static>,
    kept_files: KeptFiles,
}

static ACCOUNT: Local<RefCell<Option<Account>>> = Local(RefCell::new(None));

/// `None` before [`start`], and while the account is in use.
pub(super) fn with<R>(event: impl FnOnce(&mut Account) -> R) -> Option<R> {
    ACCOUNT.try_borrow_mut().ok()?.as_mut().map(event)
}

/// At the end of a login, or at a parallel worker's first checkpoint.
pub fn start() {
    extern "C-unwind" fn exit(_: i32, _: Datum) {
        with(|it| {
            let mine = &it.segment.my_process().holding;
            it.kept_memory.exit(clock::now());
            mine.kept_files.clear();
            allocation::withdraw(mine);
        });
    }
    if let (None, Some(segment)) = (with(|_| ()), shmem::segment()) {
        let (mine, memory) = (&segment.my_process().holding, memory::own().unwrap_or_default());
        let own = OwnUse::new(process::me(), Default::default());
        let kept_memory = KeptMemory::new(&mine.kept_memory, memory.private);
        let (allocations, kept_files) = Default::default();
        let mut account = Account { segment, own, allocations, kept_memory, kept_files };
        if process::serves_a_client() {
            account.own.measure_between_statements(&System);
        }
        ACCOUNT.replace(Some(account));
        process::on_exit(exit);
    }
}

pub fn measure(segment: &Segment, policy: &Policy, age: Age) -> Answer {
    let (check, me) =
        (LimitCheck { shared: &segment.shared, policy, system: &System }, segment.my_process());
    let measure = |it: &mut Account| {
        let answer = it.own.answer(&check, age);
        if it.own.has_written_files(&me.holding) {
            it.kept_files.note_writer(me, policy);
        }
        if it.own.needs_release() || it.kept_files.needs_recount() {
            release_after_message();
        }
        answer
    };
    with(measure).unwrap_or(Answer::Run)
}

pub fn measure_for(segment: &'static Segment, leader: ProcessId, cpu: Nanos) -> bool {
    start();
    let check =
        LimitCheck { shared: &segment.shared, policy: &policy::current(segment), system: &System };
    with(|it| it.own.answer_as_worker(&check, leader, cpu)).flatten().is_some()
}

/// One `COMMIT` may store many cursors, and each must find the files of those before it counted.
pub fn before_cursor_runs() {
    with(|it| {
        it.allocations.note_cursor_run(clock::message_timestamp());
        it.recount_files();
    });
}

pub fn cursor_closed() {
    with(|it| {
        it.allocations.note_closed_cursor();
        it.kept_files.note_closed_cursor();
        if it.kept_files.needs_recount() {
            release_after_message();
        }
    });
}

pub(super) fn release_after_message() {
    memory::after_message(|| state::contained(|| with(Account::release).unwrap_or(false)));
}

impl Account {
    /// Returns whether there may be more to release when the transaction ends.
    fn release(&mut self) -> bool {
        let mine = &self.segment.my_process().holding;
        self.allocations.release(&self.own, mine, &System);
        let is_much_left = self.own.release(mine, &System);
        self.recount_files();
        self.update_kept_memory();
        if self.kept_memory.has_verdict() {
            checkpoint::request();
        }
        is_much_left || mine.kept_files.total() > 0
    }

    fn recount_files(&mut self) {
        if self.kept_files.needs_recount() {
            let mine = &self.segment.my_process().holding;
            self.kept_files.recount(&mine.kept_files, global!(MyProcPid), &System);
        }
    }

    fn update_kept_memory(&mut self) {
        let policy = &policy::current(self.segment);
        let check = LimitCheck { shared: &self.segment.shared, policy, system: &System };
        let is_guarded = state::peek(Connection::is_guarded) == Some(true);
        self.kept_memory.update(&check, is_guarded.then(|| self.own.last_private()));
    }
}

/// At each checkpoint, after any open statement has been measured. It may close the connection.
pub fn answer_for_kept_memory() {
    let answer = |it: &mut Account| {
        // What short statements leave in the caches must not be put down to the next long one.
        if it.segment.my_process().open_activity().is_none()
            && !memory::awaits_end_of_message()
            && memory::heap_has_changed()
        {
            it.own.measure_between_statements(&System);
            it.update_kept_memory();
        }
        if !it.kept_memory.has_verdict() || cancel::is_committing() {
            return None;
        }
        let policy = policy::current(it.segment);
        let is_guarded =
            policy.settings.enabled && !settings::bypass() && state::peek(Connection::is_guarded)?;
        let mode =
            if is_guarded { policy.settings.protect.mode(GuardName::Memory) } else { Mode::Off };
        it.kept_memory.answer(mode, &System)
    };
    let Some(action) = state::peek(|_| ()).and_then(|()| with(answer)?) else { return };
    let is_closing = action.mode == Mode::Enforce;
    match record(action) {
        Some(report) if is_closing => report.fatal().discard(),
        // The client may be idle, or in the middle of a row.
        Some(report) => report.log(),
        None => {}
    }
}

/// The client's current message, which may not have been parsed yet, and what rules would see of it.
pub(super) fn current_message() -> Option<(Source, Facts)> {
    let source = Source { sql: global!(debug_query_string), ..Source::default() };
    // Tags are read from the whole text. The span is only for a fingerprint, which is of no use here.
    let description =
        Description { source: Source { span: (0, 1), ..source }, ..Description::default() };
    let (facts, _) = state::peek(|it| it.imagine(&description))?;
    Some((source, facts))
}

/// Counts an action that belongs to no open statement, and adds it to `events`.
pub(super) fn record(action: Action) -> Option<Report> {
    let (segment, (source, facts)) = shmem::segment().zip(current_message())?;
    let (syntax, role) = state::peek(|it| (it.session().syntax, it.session().role))?;
    let code = if action.mode == Mode::Enforce { ERRCODE_OUT_OF_MEMORY } else { ERRCODE_WARNING };
    let about = Event {
        at: clock::date(),
        pid: global!(MyProcPid),
        username: Text::new(&facts.username),
        tags: events::tags_as_json(&facts.tags),
        application_name: Text::new(&facts.application_name),
        database: Text::new(&facts.database),
        query: Query::new(&tags::redact(source.own_text(), syntax, QUERY_BYTES), role),
        ..Event::zeroed()
    };
    let Recorded { event, notice, .. } =
        action.record(&segment.shared.fixed.guards, about, clock::now());
    segment.events.with(|events| events.record(&event));
    let message = notice.message;
    let in_log = notice.subject.map(|subject| format!("{} {subject}", message.detail));
    Some(
        Report::new(code, message.text)
            .detail(message.detail)
            .detail_in_log(in_log)
            .hint(message.hint),
    )
}
