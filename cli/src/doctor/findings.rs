//! What the checks have found, and how it is shown.

use std::fmt::Display;

use anyhow::ensure;
use serde::Serialize;
use serde_json::json;

use crate::output::{Output, table};

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Grade {
    Ok,
    /// The node runs, and is worse off than it could be.
    Warning,
    /// The node does not start, or cannot do its job.
    Problem,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    verdict: Grade,
    detail: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    fix: Option<String>,
}

#[derive(Default)]
pub(super) struct Findings(Vec<Finding>);

impl Findings {
    pub(super) fn ok(&mut self, check: &'static str, detail: impl Display) {
        self.0.push(Finding { check, verdict: Grade::Ok, detail: detail.to_string(), fix: None });
    }

    pub(super) fn warning(&mut self, check: &'static str, detail: impl Display, fix: impl Display) {
        let (detail, fix) = (format!("{detail:#}"), Some(fix.to_string()));
        self.0.push(Finding { check, verdict: Grade::Warning, detail, fix });
    }

    pub(super) fn problem(&mut self, check: &'static str, detail: impl Display, fix: impl Display) {
        let (detail, fix) = (format!("{detail:#}"), Some(fix.to_string()));
        self.0.push(Finding { check, verdict: Grade::Problem, detail, fix });
    }

    pub(super) fn print(self, out: &Output) -> anyhow::Result<()> {
        let mut rows = Vec::new();
        for Finding { check, verdict, detail, fix } in &self.0 {
            let verdict = match verdict {
                Grade::Ok => "ok",
                Grade::Warning => "warning",
                Grade::Problem => "PROBLEM",
            };
            rows.push([verdict.into(), check.to_string(), detail.clone()]);
            rows.extend(
                fix.iter().map(|fix| [String::new(), String::new(), format!("fix: {fix}")]),
            );
        }
        let problems = self.0.iter().filter(|it| it.verdict == Grade::Problem).count();
        out.print(&json!({ "healthy": problems == 0, "findings": self.0 }), table(rows))?;
        ensure!(problems == 0, "found {problems} problem{}", if problems == 1 { "" } else { "s" });
        Ok(())
    }
}
