//! What is said on the control socket: one JSON request a connection, answered by any
//! number of progress lines and then a result.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::crypto::Keyring;
use crate::rack::NodeId;
use crate::upkeep::{Order, Progress};

pub(super) const NOT_UNDERSTOOD: &str = "the mount does not understand the request";

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Request {
    /// Answered by a [`crate::upkeep::Status`].
    Status,
    /// Answered by [`crate::store::Figures`].
    Stats,
    /// Answered by a [`super::Overview`].
    Overview,
    /// Answered by [`super::Healed`], as is `Replace`.
    Heal,
    /// Answered by a [`crate::upkeep::ScrubReport`].
    Scrub,
    Replace {
        node: NodeId,
        path: Option<PathBuf>,
        #[serde(default)]
        force: bool,
    },
    /// Answered by a [`crate::upkeep::Rearranged`].
    Rearrange {
        order: Order,
        is_dry_run: bool,
    },
    /// Answered by a [`crate::upkeep::snapshots::Taken`].
    TakeSnapshot {
        name: Option<String>,
    },
    /// Answered by the bytes that it freed.
    DeleteSnapshot {
        name: String,
    },
    /// Answered by a list of [`crate::upkeep::snapshots::SnapshotReport`].
    ListSnapshots,
    /// Answered by a list of [`crate::upkeep::snapshots::PathChange`].
    Diff {
        from: String,
        to: Option<String>,
    },
    /// Answered by a [`Keyring`]. No secret is ever sent: the client does the unlocking.
    Keyring,
    ReplaceKeyring {
        old: Keyring,
        new: Keyring,
    },
}

impl Request {
    pub(super) fn only_reads(&self) -> bool {
        matches!(
            self,
            Self::Status
                | Self::Stats
                | Self::Overview
                | Self::Rearrange { is_dry_run: true, .. }
                | Self::ListSnapshots
                | Self::Diff { .. }
                | Self::Keyring
        )
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Call {
    Request(Request),
    /// The client means to unmount a mount of this device. It does that itself, since the mount
    /// may be in a namespace that the daemon cannot see.
    Release {
        device: String,
        insist: bool,
    },
    /// Follows `Release`, once the client has unmounted. A daemon that ends answers it in advance.
    Released,
    /// Has a daemon of 0.1 unmount itself.
    Unmount,
}

/// What came of unmounting one mount.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Unmounted {
    /// Everything is committed, and the daemon is gone.
    Everywhere,
    /// The daemon goes on serving other mounts of the filesystem.
    OnlyHere,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Reply {
    /// Comes first, unasked.
    MountedAt(String),
    Progress(Progress),
    Done(Value),
    Error(String),
}

pub(super) fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(format!("{}\n", serde_json::to_string(message)?).as_bytes())
}
