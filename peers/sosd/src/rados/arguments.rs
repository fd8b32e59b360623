//! The flags in `CEPH_ARGS` that Ceph's tools read first, and that librados leaves to its caller.

use crate::Error;

/// Of each kind of flag the last one counts, as in Ceph.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct EarlyArguments {
    /// Such as `client.admin`.
    pub(super) user: String,
    /// The configuration file, which goes before `CEPH_CONF`.
    pub(super) conf: Option<String>,
    /// What `$cluster` stands for in the paths of the configuration and the keyring.
    pub(super) cluster: Option<String>,
}

impl EarlyArguments {
    pub(super) fn parse(arguments: &str) -> Result<Self, Error> {
        let mut this = Self { user: "client.admin".to_owned(), conf: None, cluster: None };
        let mut words = arguments.split_ascii_whitespace().take_while(|&word| word != "--");
        while let Some(word) = words.next() {
            let (flag, joined) = word.split_once('=').map_or((word, None), |(a, b)| (a, Some(b)));
            let mut value = || {
                let value = joined.or_else(|| words.next()).filter(|value| !value.is_empty());
                value.ok_or_else(|| Error::Config(format!("{flag} needs a value")))
            };
            match flag {
                "--id" | "--user" => this.user = format!("client.{}", value()?),
                "--name" | "-n" => this.user = value()?.to_owned(),
                "--conf" | "-c" => this.conf = Some(value()?.to_owned()),
                "--cluster" => this.cluster = Some(value()?.to_owned()),
                _ => {}
            }
        }
        Ok(this)
    }
}

#[test]
fn the_last_user_named_counts() {
    let user_in = |arguments| EarlyArguments::parse(arguments).unwrap().user;
    assert_eq!(user_in("--keyring /id"), "client.admin");
    assert_eq!(user_in("--id=a --keyring k"), "client.a");
    assert_eq!(user_in("--user a  -n client.b"), "client.b");
}

#[test]
fn a_configuration_file_is_named_in_any_of_cephs_ways() {
    for arguments in ["--conf /a=b", "--conf=/a=b", "-c x --id y -c /a=b", "-c=/a=b -- -c x"] {
        assert_eq!(EarlyArguments::parse(arguments).unwrap().conf.unwrap(), "/a=b");
    }
    let other = EarlyArguments::parse("--cluster-network n --cluster far").unwrap();
    assert_eq!((other.conf, other.cluster.as_deref()), (None, Some("far")));
    for arguments in ["--id a --conf", "--conf="] {
        let error = EarlyArguments::parse(arguments).unwrap_err().to_string();
        assert!(error.contains("--conf needs a value"), "{error}");
    }
}
