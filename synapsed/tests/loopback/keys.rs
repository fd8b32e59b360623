//! Key files: how they are written, and how people save them.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use synapsed::Key;
use tempfile::{NamedTempFile, TempDir};

use crate::rig::{keygen, refused};

const LINE: &str =
    "synapsed-key-1:00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff";

fn file_of(bytes: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    file
}

#[track_caller]
fn unusable(path: impl AsRef<Path>, words: &str) {
    let flag = format!("--key-file={}", path.as_ref().display());
    refused(&["--listen=127.0.0.1:0", "--target=a", &flag], 1, words);
}

#[test]
fn keygen_writes_a_new_private_key_and_replaces_none() {
    let dirs = [(); 2].map(|()| TempDir::new().unwrap());
    dirs.iter().for_each(|dir| _ = keygen(dir));
    let [path, other] = dirs.each_ref().map(|dir| dir.path().join("key"));
    let key = Key::load(&path).unwrap();
    assert_ne!(key, Key::load(other).unwrap());
    assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
    assert_eq!(format!("{key:?}"), "Key(..)");
    refused(&["keygen", path.to_str().unwrap()], 1, "exists; choose another name");
    refused(&["keygen", path.join("below").to_str().unwrap()], 1, "cannot write key file");
    assert_eq!(Key::load(&path).unwrap(), key);
}

#[test]
fn a_key_survives_editors() {
    let utf16 = |order: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{LINE}\r\n").encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let texts = [
        LINE.to_owned(),
        LINE.to_uppercase(),
        format!("\u{feff}{LINE}\r\n"),
        format!("\n\n \t{LINE}\u{a0}\r\r"),
        format!("# für store1\n{LINE} # since May\n"),
        format!("{}\n{}\n", &LINE[..60], &LINE[60..]),
    ];
    let wide = [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)];
    for bytes in texts.map(String::into_bytes).into_iter().chain(wide) {
        let dir = TempDir::new().unwrap();
        Key::load(file_of(bytes)).unwrap().save(dir.path().join("key")).unwrap();
        assert_eq!(fs::read_to_string(dir.path().join("key")).unwrap(), format!("{LINE}\n"));
    }
}

#[test]
fn what_is_no_key_is_named() {
    unusable(file_of(""), "does not begin with a key");
    unusable(file_of([0xff; 32]), "does not begin with a key");
    unusable(file_of(&LINE[..70]), "not 64 hexadecimal digits");
    unusable(file_of(LINE.replace("ff", "fg")), "not 64 hexadecimal digits");
    unusable(file_of(LINE.replace("-1:", "-2:")), "another version");
    unusable(file_of(format!("{LINE}\n{LINE}\n")), "more than one key");
    let dir = TempDir::new().unwrap();
    unusable(&dir, "cannot read key file");
    unusable(dir.path().join("absent"), "cannot read key file");
}

#[test]
fn a_key_that_others_can_reach_is_refused() {
    let file = file_of(LINE);
    let set_mode = |mode| fs::set_permissions(&file, Permissions::from_mode(mode)).unwrap();
    for mode in [0o644, 0o604, 0o660] {
        set_mode(mode);
        unusable(&file, "run chmod 600");
    }
    set_mode(0o440);
    assert_eq!(Key::load(&file).is_ok(), fs::metadata(&file).unwrap().uid() == 0);
    set_mode(0o400);
    Key::load(&file).unwrap();
}
