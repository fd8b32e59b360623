//! The owner and the mode of an export's socket.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, ensure};
use nix::unistd::{Group, User};
use runtime::SocketAccess;
use serde::{Deserialize, Serialize};

/// `USER`, `USER:GROUP` or `:GROUP`, each a name or a number. Names are looked up each time that the
/// socket is made.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Owner(String);

impl FromStr for Owner {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let is_sound = !text.is_empty() && !text.ends_with(':') && text.matches(':').count() <= 1;
        ensure!(is_sound, "expected USER, USER:GROUP or :GROUP");
        Ok(Self(text.to_owned()))
    }
}

/// A socket's permission bits.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Mode(u32);

impl Mode {
    pub(crate) const DEFAULT: Self = Self(0o660);
}

impl FromStr for Mode {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let bits = u32::from_str_radix(text, 8).ok().filter(|&bits| bits <= 0o777);
        bits.map(Self).context("expected octal permissions up to 777, such as 660")
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:03o}", self.0)
    }
}

pub(super) fn resolve(owner: Option<&Owner>, mode: Option<Mode>) -> anyhow::Result<SocketAccess> {
    let owner = owner.map_or("", |owner| &owner.0);
    let (user, group) = owner.split_once(':').unwrap_or((owner, ""));
    let mut access = SocketAccess::default();
    access.user = id("user", user, |name| Ok(User::from_name(name)?.map(|it| it.uid.as_raw())))?;
    access.group =
        id("group", group, |name| Ok(Group::from_name(name)?.map(|it| it.gid.as_raw())))?;
    access.mode = Some(mode.unwrap_or(Mode::DEFAULT).0);
    Ok(access)
}

fn id(
    kind: &str,
    name: &str,
    look_up: impl Fn(&str) -> nix::Result<Option<u32>>,
) -> anyhow::Result<Option<u32>> {
    if name.is_empty() {
        return Ok(None);
    }
    let found = look_up(name).with_context(|| format!("cannot look up the {kind} {name:?}"))?;
    // `chown` takes the greatest id to mean "unchanged".
    let id = found.or(name.parse().ok()).filter(|&id| id != u32::MAX);
    id.map(Some).with_context(|| format!("there is no {kind} {name:?}; correct --owner"))
}
