//! Whole numbers as spreadsheets write them.

/// A cell that holds a whole number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Number {
    /// It reads one way, and shows that its column is not padded to three decimals.
    Plain(u64),
    /// It ends in three decimals, as `6656.000` does.
    Padded(u64),
    /// This many, or as many thousands: `512.000`.
    Either(u64),
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Reads `1234567`, or the same in groups: `1,234,567`, `1.234.567`, `1 234 567`, `12,34,567`.
fn grouped(text: &str) -> Option<u64> {
    let Some(mark) = text.chars().find(|c| !c.is_ascii_digit()) else { return text.parse().ok() };
    let groups = Vec::from_iter(text.split(mark));
    let [first, middle @ .., last] = &groups[..] else { return None };
    let is_good = (mark.is_whitespace() || ".,'’_".contains(mark))
        && groups.iter().all(|group| is_digits(group))
        && (first.len() <= 3 && !first.starts_with('0') && last.len() == 3)
        && [2, 3].into_iter().any(|len| middle.iter().all(|group| group.len() == len));
    groups.concat().parse().ok().filter(|_| is_good)
}

/// Reads `4.2932745E+07`, but not `4.29E+07`, whose last digits are lost.
fn scientific(mantissa: &str, exponent: &str) -> Option<u64> {
    let (whole, fraction) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, ""));
    let (digits, rest) = fraction.split_at_checked(exponent.parse().ok()?)?;
    let number = format!("{whole}{digits}");
    number.parse().ok().filter(|_| is_digits(&number) && rest.bytes().all(|byte| byte == b'0'))
}

impl Number {
    pub(super) fn parse(cell: &str) -> Option<Self> {
        let text = cell.strip_prefix('+').unwrap_or(cell);
        if let Some(digits) = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
            return u64::from_str_radix(digits, 16).ok().map(Self::Plain);
        }
        if let Some((mantissa, exponent)) = text.split_once(['e', 'E']) {
            return scientific(mantissa, exponent).map(Self::Plain);
        }
        let without_decimals = text.rfind(['.', ',']).and_then(|at| {
            let (whole, mark, zeros) = (&text[..at], &text[at..=at], &text[at + 1..]);
            let is_fraction = !whole.contains(mark) && zeros.bytes().all(|byte| byte == b'0');
            Some((grouped(whole).filter(|_| is_fraction)?, zeros.len()))
        });
        match (without_decimals, grouped(text)) {
            (Some((number, _)), Some(_)) => Some(Self::Either(number)),
            (Some((number, 3)), None) => Some(Self::Padded(number)),
            (Some((number, _)), None) | (None, Some(number)) => Some(Self::Plain(number)),
            (None, None) => None,
        }
    }

    /// What [`Either`](Self::Either) is multiplied by in a column that also holds this number.
    pub(super) fn scale(self) -> Option<u64> {
        match self {
            Self::Plain(_) => Some(1000),
            Self::Padded(_) => Some(1),
            Self::Either(_) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Number::{self, Either, Padded, Plain};

    #[test]
    fn reads_every_spelling_of_one_number() {
        let spellings = "1234000|+1234000|001234000|1,234,000|1.234.000|1 234 000|1\u{202f}234\u{202f}000|\
            1'234'000|12,34,000|1234000.0|1234000,00|1,234,000.00|1.234.000,00|1.234000E+06|0x12d450";
        for text in spellings.split('|') {
            assert_eq!(Number::parse(text), Some(Plain(1_234_000)), "{text}");
        }
        assert_eq!(Number::parse("6656.000"), Some(Padded(6656)));
        assert_eq!(Number::parse("512.000"), Some(Either(512)));
    }

    #[test]
    fn refuses_what_is_not_exactly_a_whole_number() {
        for text in
            "|.|-1|1.5|0.512|1,23|12 34|1234,567|1.23E+06|1e-1|4K|18446744073709551616".split('|')
        {
            assert_eq!(Number::parse(text), None, "{text}");
        }
    }
}
