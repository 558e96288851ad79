//! Tells `incidents` of a storm: long statements that want far more CPUs than the server has.

use super::board::{CpuBoard, CpuFindings, CpuRole};
use super::constants::FAR_SMALLER;
use super::crowds::Crowds;
use super::judge::CpuVerdict;
use crate::base::text::Text;
use crate::base::time::{MICROSECOND, Nanos, SECOND};
use crate::decisions::harm::Harm;
use crate::guards::Tick;
use crate::policy::GuardName;
use crate::policy::config::Mode;

#[derive(Clone, Default)]
pub(super) struct CpuEpisode {
    /// When the storm began, and when it is next reported.
    times: Option<(Nanos, Nanos)>,
    peak_demand: f64,
}

impl CpuEpisode {
    pub fn report(&mut self, board: &CpuBoard, tick: &Tick, crowds: &Crowds, findings: &CpuFindings) {
        let (verdict, cpus, now) = (board.verdict(), findings.period.cpus, tick.now);
        if verdict == CpuVerdict::Idle || cpus >= FAR_SMALLER * findings.heavy_demand {
            *self = Self::default();
            return;
        }
        self.peak_demand = self.peak_demand.max(findings.heavy_demand);
        let (began, due) = self.times.get_or_insert((now, now + SECOND));
        if now < *due {
            return;
        }
        let demand_of = |id: usize| crowds.heavy.get(&board.runners[id].flow()).copied();
        let statements = tick.shared.processes.iter().enumerate().filter_map(|(id, process)| {
            let demand = demand_of(id).filter(|_| board.runners[id].role() != CpuRole::None)?;
            Some((demand, id, process.open_activity()?))
        });
        let Some((_, id, activity)) = statements.max_by(|a, b| a.0.total_cmp(&b.0)) else { return };
        *due = now + SECOND;
        let action = match (tick.policy.settings.protect.mode(GuardName::Cpu), verdict) {
            (Mode::Enforce, CpuVerdict::Holding) => {
                "The cpu guard let other statements go first. The long ones took turns, except on \
                 connections that also serve quick requests."
            }
            (Mode::Enforce, _) => {
                "The cpu guard let short statements go first. It paused nothing, because Postgres would \
                 have lost the CPU time."
            }
            _ => "The cpu guard would have made the long statements take turns, and let others go first.",
        };
        let summary = format!(
            "Long statements wanted up to {:.0} CPUs of the server's {cpus}, while other statements needed one too.",
            self.peak_demand
        );
        let at = board.host.date();
        let harm = Harm {
            guard: GuardName::Cpu,
            key: 0,
            summary: Text::new(&summary),
            action: Text::new(action),
            advice: Text::new(
                "Make the query cheaper, or limit it with throttle() and max_concurrency or server_share.",
            ),
            culprit: activity.as_culprit(board.host.pid_of(id as _)),
            since: at - (now - *began) / MICROSECOND,
            at,
        };
        tick.shared.decisions.harm.with(|table| table.report(&harm));
    }
}
