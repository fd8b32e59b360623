//! Sizes and durations as people type them.

use std::time::Duration;

use proptest::prelude::*;
use runtime::{ParseError, format_size, parse_duration, parse_size};

#[test]
fn every_spelling_of_a_size_is_a_power_of_1024() {
    for text in
        ["10G", "10g", "10GiB", "10GB", "10 gib", " 10Gi ", "10240M", "10.0G", "10737418240"]
    {
        assert_eq!(parse_size(text), Ok(10 << 30), "{text}");
    }
    assert_eq!(parse_size("1.5T"), Ok(3 << 39));
    assert_eq!(parse_size(".5k"), Ok(512));
}

#[test]
fn a_bad_size_says_what_is_wrong() {
    use ParseError::*;
    let cases = [
        ("", NotASize),
        ("G", NotASize),
        ("1,5G", NotASize),
        ("1.2.3", NotASize),
        ("1Q", NotASize),
        ("-1G", Negative),
        ("16E", TooLarge),
        ("1.5", PartOfAByte),
    ];
    for (text, error) in cases {
        assert_eq!(parse_size(text), Err(error), "{text}");
    }
}

#[test]
fn a_duration_needs_its_unit_unless_it_is_zero() {
    assert_eq!(parse_duration("1.5ms"), Ok(Duration::from_micros(1500)));
    assert_eq!(parse_duration("1h"), Ok(Duration::from_secs(3600)));
    assert_eq!(parse_duration("0"), Ok(Duration::ZERO));
    assert_eq!(parse_duration("30"), Err(ParseError::NotADuration));
}

proptest! {
    #[test]
    fn a_size_that_is_printed_reads_back_nearly_the_same(bytes in 0..1u64 << 63, shift in 0..63) {
        let bytes = bytes >> shift;
        prop_assert!(parse_size(&format_size(bytes)).unwrap().abs_diff(bytes) <= bytes / 100);
    }

    #[test]
    fn no_text_is_both_a_size_and_an_error_of_sign(text in "[-0-9. ]{0,30}[a-zA-Zµ]{0,3}") {
        let is_negative = text.trim().starts_with('-');
        prop_assert!(!is_negative || parse_size(&text).is_err());
        prop_assert!(is_negative || parse_duration(&text) != Err(ParseError::Negative));
    }
}
