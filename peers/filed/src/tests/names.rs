//! No name leaves its namespace's directory, or gets in another's way.

use proptest::prelude::*;
use xseg::{Namespace, ObjectName};

use crate::place::Place;

const NAME_MAX: usize = 255;

/// Arbitrary bytes, mixed with those that mean something in a path.
fn bytes() -> impl Strategy<Value = Vec<u8>> {
    let tricky = ["..", ".", "/", "../", "+", "+/", "%", "%2F", "\0", "0000002a", "000", "a"];
    let piece = prop_oneof![
        4 => prop::sample::select(tricky.to_vec()).prop_map(|text| text.as_bytes().to_vec()),
        1 => prop::collection::vec(any::<u8>(), 0..100),
        1 => (70..=255usize).prop_map(|len| vec![b'a'; len]),
    ];
    prop::collection::vec(piece, 0..8)
        .prop_map(|pieces| pieces.concat().into_iter().take(ObjectName::MAX_BYTES).collect())
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::with_cases(5000) })]

    #[test]
    fn each_name_has_a_file_of_its_own_inside(namespace: u8, bytes in bytes()) {
        let name = ObjectName::new(Namespace(namespace), &bytes).unwrap();
        let place = Place::object(&name);
        let parts: Vec<_> = place.directories().map(|(_, it)| it).chain([place.leaf()]).collect();
        prop_assert_eq!(&parts[..2], ["objects", &namespace.to_string()]);
        for (index, part) in parts.iter().enumerate().skip(2) {
            prop_assert!((1..=NAME_MAX).contains(&part.len()));
            prop_assert!(!part.starts_with('.') && !part.contains(['/', '\0']));
            // So no object's file is another's directory.
            prop_assert_eq!(part.ends_with('+'), index + 1 < parts.len());
        }
        // What can be undone maps no two names to one path.
        prop_assert_eq!(Place::object_at(&parts.join("/")), Some(name));
    }

    #[test]
    fn a_stray_path_is_no_object(path in "objects/[0-9+]{1,3}/[aé%+/.0-9F]{0,12}") {
        if let Some(name) = Place::object_at(&path) {
            prop_assert!(path.ends_with(Place::object(&name).leaf()) && !path.contains("/."));
        }
    }
}
