//! Reads the Prometheus text format.

/// One scrape of `/metrics`.
#[derive(Clone, Debug)]
pub struct Metrics {
    /// The response, as it came.
    pub text: String,
}

impl Metrics {
    /// The sum of all series named `name`. Panics if there is none.
    #[track_caller]
    pub fn get(&self, name: &str) -> f64 {
        self.labelled(name, &[])
    }

    /// The sum of the series named `name` that have all these labels. Panics if there is none.
    #[track_caller]
    pub fn labelled(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let values = self.text.lines().filter_map(|line| {
            let (rest, value) = line.strip_prefix(name)?.rsplit_once(' ')?;
            let pairs =
                if rest.is_empty() { "" } else { rest.strip_prefix('{')?.strip_suffix('}')? };
            let has = |(key, text): &(&str, &str)| {
                pairs.split(',').any(|pair| pair == format!("{key}=\"{text}\""))
            };
            labels.iter().all(has).then(|| value.parse::<f64>().ok())?
        });
        match values.reduce(|sum, value| sum + value) {
            Some(sum) => sum,
            None => panic!("there is no metric {name} with the labels {labels:?}"),
        }
    }
}
