//! What a report is made of. Its text is raw: each renderer makes it safe for its own medium.

pub enum Block {
    Title(String),
    Heading(String),
    /// Starts the account of the incident with this id.
    Incident(String, String),
    Paragraph(String),
    /// Labels and their texts.
    Facts(Vec<(&'static str, String)>),
    /// The last column is prose or SQL, and takes the room that is left.
    Table(Vec<&'static str>, Vec<Vec<String>>),
    Chart(Chart),
}

/// Mean sessions in each step of time, stacked.
pub struct Chart {
    /// The start of each step.
    pub times: Vec<String>,
    /// From the bottom up.
    pub layers: Vec<Layer>,
    pub marks: Vec<Mark>,
}

pub struct Layer {
    pub name: String,
    pub sessions: Vec<f64>,
}

/// An incident or a change. Its place is counted in steps from the start of the chart.
pub struct Mark {
    pub from: f64,
    pub to: f64,
    /// `None` for a change.
    pub incident: Option<String>,
    pub text: String,
}

impl Chart {
    /// A round number that no stack exceeds.
    pub fn top(&self) -> f64 {
        let total = |step: usize| self.layers.iter().map(|layer| layer.sessions[step]).sum::<f64>();
        let highest = (0..self.times.len()).map(total).fold(0.01, f64::max);
        let power = 10_f64.powf(highest.log10().floor());
        let round = [1.0, 2.0, 4.0, 6.0, 8.0].into_iter().map(|digit| digit * power);
        round.filter(|&top| top >= highest).fold(10.0 * power, f64::min)
    }
}

/// With two decimals under one, since a mean over a day is small.
pub fn sessions(mean: f64) -> String {
    if mean < 1.0 {
        format!("{}", (mean * 100.0).round() / 100.0)
    } else {
        crate::text::count(mean)
    }
}
