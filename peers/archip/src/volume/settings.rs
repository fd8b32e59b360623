//! The flags of `archip volume set`.

use clap::ValueEnum;
use clap::builder::PossibleValue;
use runtime::format_size;
use serde::{Deserialize, Serialize};
use vlmcd::{Settings, WritePolicy};

/// What is absent stays as it is, and a limit of 0 is lifted. The variables are named apart from
/// those of `serve`, whose flags of the same names are about the whole cache.
#[derive(Clone, Copy, Debug, clap::Args, Serialize, Deserialize)]
#[group(required = true, multiple = true)]
#[command(about = None, long_about = None)]
pub(crate) struct Changes {
    /// When a write is acknowledged
    #[arg(long, env = "ARCHIP_VOLUME_POLICY", value_enum, ignore_case = true)]
    policy: Option<PolicyChange>,
    /// Cache that is the volume's own: it uses no more, and others cannot push it out; or "none"
    #[arg(long, env = "ARCHIP_VOLUME_CACHE_QUOTA", value_name = "SIZE", value_parser = parse_bytes)]
    cache_quota: Option<u64>,
    /// How much of its data may be dirty, or "none"
    #[arg(long, env = "ARCHIP_VOLUME_DIRTY_LIMIT", value_name = "SIZE", value_parser = parse_bytes)]
    dirty_limit: Option<u64>,
    /// Reads and writes a second, or "none"
    #[arg(long, env = "ARCHIP_VOLUME_IOPS_LIMIT", value_name = "N", value_parser = parse_count)]
    iops_limit: Option<u64>,
    /// Bytes read and written a second, or "none"
    #[arg(long, env = "ARCHIP_VOLUME_BANDWIDTH_LIMIT", value_name = "SIZE")]
    #[arg(value_parser = parse_bytes)]
    bandwidth_limit: Option<u64>,
}

/// The value of `--policy`: a policy of the volume's own, or the server's again.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum PolicyChange {
    Default,
    #[serde(untagged)]
    Own(WritePolicy),
}

impl ValueEnum for PolicyChange {
    fn value_variants<'a>() -> &'a [Self] {
        use WritePolicy::{WriteAround, WriteBack, WriteThrough};
        &[Self::Own(WriteBack), Self::Own(WriteThrough), Self::Own(WriteAround), Self::Default]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        match self {
            Self::Own(policy) => policy.to_possible_value(),
            Self::Default => Some(
                PossibleValue::new("default").alias("none").help("As the server's --policy says"),
            ),
        }
    }
}

fn parse_bytes(text: &str) -> Result<u64, runtime::ParseError> {
    if text.eq_ignore_ascii_case("none") { Ok(0) } else { runtime::parse_size(text) }
}

fn parse_count(text: &str) -> Result<u64, &'static str> {
    if text.eq_ignore_ascii_case("none") {
        Ok(0)
    } else {
        text.parse().or(Err("expected a whole number, or none"))
    }
}

impl Changes {
    pub(super) fn apply(&self, settings: &mut Settings) {
        if let Some(policy) = self.policy {
            settings.policy = match policy {
                PolicyChange::Own(policy) => Some(policy),
                PolicyChange::Default => None,
            };
        }
        for (change, limit) in [
            (self.cache_quota, &mut settings.cache_quota_bytes),
            (self.dirty_limit, &mut settings.dirty_limit_bytes),
            (self.iops_limit, &mut settings.iops_limit),
            (self.bandwidth_limit, &mut settings.bandwidth_limit_bytes),
        ] {
            if let Some(value) = change {
                *limit = (value > 0).then_some(value);
            }
        }
    }
}

/// Each setting's label and value.
pub(super) fn describe(settings: &Settings) -> [(&'static str, String); 5] {
    let or_none = |value: Option<String>| value.unwrap_or_else(|| "none".to_owned());
    let policy = settings.policy.map(|policy| format!("{policy:?}").to_lowercase());
    let bandwidth = settings.bandwidth_limit_bytes.map(|bytes| format_size(bytes) + "/s");
    [
        ("policy", policy.unwrap_or_else(|| "default".to_owned())),
        ("cache quota", or_none(settings.cache_quota_bytes.map(format_size))),
        ("dirty limit", or_none(settings.dirty_limit_bytes.map(format_size))),
        ("IOPS limit", or_none(settings.iops_limit.map(|limit| limit.to_string()))),
        ("bandwidth limit", or_none(bandwidth)),
    ]
}

#[test]
fn a_policy_has_the_same_name_in_a_flag_and_on_the_control_socket() {
    let names = ["writeback", "writethrough", "writearound", "default"];
    assert_eq!(PolicyChange::value_variants().len(), names.len());
    for name in names {
        let typed = PolicyChange::from_str(name, false).unwrap();
        assert_eq!(serde_json::to_value(typed).unwrap(), name);
        let received: PolicyChange = serde_json::from_value(name.into()).unwrap();
        assert_eq!(received.to_possible_value().unwrap().get_name(), name);
    }
}
