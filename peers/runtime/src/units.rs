//! Sizes and durations as people type them.

use std::time::Duration;

const SIZE_UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
/// Later digits are worth less than one byte of an exbibyte, and would overflow the arithmetic.
const FRACTION_DIGITS: usize = 19;

/// Why a text is no size, duration or address. The message leaves the text out, since clap quotes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// It is not a number with one of the units of size.
    #[error("expected a size such as 512, 4K, 10G or 1.5T")]
    NotASize,
    /// It is not a number with one of the units of time.
    #[error("expected a duration with its unit, such as 500us, 2ms, 30s, 5m or 1h")]
    NotADuration,
    /// It is not a host and a port.
    #[error("expected HOST:PORT, such as store1:7700, 10.0.0.1:7700 or [::1]:7700")]
    NotAnAddress,
    /// It has a minus sign.
    #[error("it cannot be negative")]
    Negative,
    /// It does not fit in 64 bits of bytes or nanoseconds.
    #[error("it is too large")]
    TooLarge,
    /// It is a fraction of the smallest unit.
    #[error("bytes come whole; add a unit, as in 1.5G")]
    PartOfAByte,
}

/// A decimal number and the unit that follows it.
struct Quantity<'a> {
    whole: &'a str,
    fraction: &'a str,
    unit: String,
}

impl<'a> Quantity<'a> {
    fn parse(text: &'a str, junk: ParseError) -> Result<Self, ParseError> {
        let text = text.trim();
        let unsigned = text.strip_prefix('-').unwrap_or(text);
        let end = unsigned.find(|c: char| !c.is_ascii_digit() && c != '.');
        let (number, unit) = unsigned.split_at(end.unwrap_or(unsigned.len()));
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if whole.len() + fraction.len() == 0 || fraction.contains('.') {
            return Err(junk);
        }
        if unsigned != text {
            return Err(ParseError::Negative);
        }
        let fraction = fraction.trim_end_matches('0');
        Ok(Self { whole, fraction, unit: unit.trim_start().to_ascii_lowercase() })
    }

    /// The number times `scale`, rounded down.
    fn times(&self, scale: u64) -> Result<u64, ParseError> {
        let value = |digits: &str| if digits.is_empty() { Ok(0) } else { digits.parse::<u64>() };
        let value = |digits| value(digits).map(u128::from).map_err(|_| ParseError::TooLarge);
        let fraction = &self.fraction[..self.fraction.len().min(FRACTION_DIGITS)];
        let part = value(fraction)? * u128::from(scale) / 10u128.pow(fraction.len() as u32);
        let total = value(self.whole)? * u128::from(scale) + part;
        total.try_into().map_err(|_| ParseError::TooLarge)
    }
}

/// Reads `512`, `10G`, `10g`, `10 GiB`, `10GB` or `1.5T` as bytes. Every unit is a power of 1024,
/// and a fraction is rounded down to a whole byte.
pub fn parse_size(text: &str) -> Result<u64, ParseError> {
    let quantity = Quantity::parse(text, ParseError::NotASize)?;
    let power = match quantity.unit.as_bytes() {
        [] | [b'b'] if quantity.fraction.is_empty() => Some(0),
        [] | [b'b'] => return Err(ParseError::PartOfAByte),
        [letter] | [letter, b'b' | b'i'] | [letter, b'i', b'b'] => {
            b"kmgtpe".iter().position(|known| known == letter).map(|index| index + 1)
        }
        _ => None,
    };
    quantity.times(1 << (10 * power.ok_or(ParseError::NotASize)?))
}

/// Reads `500us`, `2ms`, `1.5s`, `5m`, `1h` or `2d`. Only `0` needs no unit.
pub fn parse_duration(text: &str) -> Result<Duration, ParseError> {
    const SECOND: u64 = 1_000_000_000;
    let quantity = Quantity::parse(text, ParseError::NotADuration)?;
    let nanos = match quantity.unit.as_str() {
        "" if quantity.fraction.is_empty() && quantity.times(1) == Ok(0) => 0,
        "ns" => 1,
        "us" | "µs" | "μs" => 1_000,
        "ms" => 1_000_000,
        "s" | "sec" => SECOND,
        "m" | "min" => 60 * SECOND,
        "h" => 3_600 * SECOND,
        "d" => 86_400 * SECOND,
        _ => return Err(ParseError::NotADuration),
    };
    quantity.times(nanos).map(Duration::from_nanos)
}

/// Writes a size for people, to two decimals at most: `512 B`, `10 GiB`, `1.5 TiB`.
pub fn format_size(bytes: u64) -> String {
    let (mut value, mut unit) = (bytes as f64, 0);
    // What would be rounded up to 1024 belongs to the next unit.
    while value >= 1023.995 {
        value /= 1024.0;
        unit += 1;
    }
    let digits = format!("{value:.2}");
    format!("{} {}", digits.trim_end_matches('0').trim_end_matches('.'), SIZE_UNITS[unit])
}
