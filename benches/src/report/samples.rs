//! One figure, measured once in each round.

use std::fmt;

use serde::ser::{Serialize, SerializeStruct, Serializer};

/// In the order of the rounds, and never empty.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Samples(pub(super) Vec<f64>);

impl Samples {
    pub(crate) fn one(value: f64) -> Self {
        Self(vec![value])
    }

    pub(crate) fn median(&self) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
    }

    pub(crate) fn min(&self) -> f64 {
        self.0.iter().copied().fold(f64::INFINITY, f64::min)
    }

    pub(crate) fn max(&self) -> f64 {
        self.0.iter().copied().fold(f64::NEG_INFINITY, f64::max)
    }

    /// The ratio in each round, in which a machine that drifts between rounds cancels out.
    pub(crate) fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(ours, theirs)| ours / theirs).collect())
    }

    /// Whichever has the higher median.
    pub(crate) fn higher<'a>(&'a self, other: &'a Self) -> &'a Self {
        if other.median() > self.median() { other } else { self }
    }
}

impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, min, max] = [self.median(), self.min(), self.max()].map(brief);
        if min == max { f.write_str(&median) } else { write!(f, "{median} ({min}–{max})") }
    }
}

impl Serialize for Samples {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Samples", 4)?;
        fields.serialize_field("median", &self.median())?;
        fields.serialize_field("min", &self.min())?;
        fields.serialize_field("max", &self.max())?;
        fields.serialize_field("samples", &self.0)?;
        fields.end()
    }
}

/// Three significant digits, with k for thousands and M for millions.
pub(super) fn brief(value: f64) -> String {
    let (value, suffix) = match value {
        999_500.0.. => (value / 1e6, "M"),
        999.5.. => (value / 1e3, "k"),
        _ => (value, ""),
    };
    let decimals = match value {
        0.0 | 99.95.. => 0,
        9.995.. => 1,
        0.9995.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}{suffix}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_pairs_the_samples_of_each_round() {
        let ratio = Samples(vec![2.0, 90.0, 12.0]).over(&Samples(vec![1.0, 10.0, 4.0]));
        assert_eq!(ratio.to_string(), "3.00 (2.00–9.00)");
        assert_eq!(Samples(vec![4.0, 1.0, 100.0, 2.0]).median(), 3.0);
    }

    #[test]
    fn figures_have_three_digits() {
        let figures = [0.0, 0.5994, 9.996, 999.4, 999.6, 23_449.0, 999_700.0, 2_345_678.0];
        assert_eq!(
            figures.map(brief),
            ["0", "0.599", "10.0", "999", "1.00k", "23.4k", "1.00M", "2.35M"]
        );
    }
}
