//! What a request does not say of its caller: the supplementary groups and the capabilities, and
//! where idmapped mounts are allowed, even the user and the group.

use std::fs;

use fuser::Request;

const CAP_FSETID: u32 = 4;
const CAP_SYS_ADMIN: u32 = 21;

pub(super) struct Credentials {
    groups: Vec<u32>,
    /// Whether setuid and setgid bits survive this caller's changes.
    pub keeps_setid: bool,
    /// Whether it may see `trusted.` attributes.
    pub is_admin: bool,
}

impl Credentials {
    /// A caller that cannot be looked up, as from inside a container, is taken to be in no other
    /// group, and to have capabilities only if it is known to be root.
    pub fn of(request: &Request) -> Self {
        let is_root = request.uid() == Some(0);
        let unknown = Self { groups: Vec::new(), keeps_setid: is_root, is_admin: is_root };
        let mut found = look_up(request.pid()).unwrap_or(unknown);
        found.groups.extend(request.gid());
        found
    }

    /// Whether the caller could have made a file setgid to `group`.
    pub fn may_grant(&self, group: u32) -> bool {
        self.keeps_setid || self.groups.contains(&group)
    }
}

/// Whether a caller is known to be a program, and not a thread of the kernel's.
pub(super) fn is_program(thread: u32) -> bool {
    look_up(thread).is_some()
}

/// The thread is waiting for our answer, so its id is still its own.
fn look_up(thread: u32) -> Option<Credentials> {
    // The /proc of another PID namespace would show a stranger under that id.
    if fs::read_link("/proc/self").ok()?.to_str()?.parse() != Ok(std::process::id()) {
        return None;
    }
    // The thread's name is in there, and may be any bytes.
    let status = fs::read(format!("/proc/{thread}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
    // The NFS server's threads have no memory, and /proc does not show whom they are acting for.
    field("VmSize:")?;
    let capabilities = u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?;
    // Anyone can have every capability in a user namespace of their own.
    let users = |process: &str| fs::read(format!("/proc/{process}/uid_map")).ok();
    let capabilities = if users(&thread.to_string()) == users("self") { capabilities } else { 0 };
    let for_files = field("Gid:")?.split_whitespace().last();
    Some(Credentials {
        groups: field("Groups:")?
            .split_whitespace()
            .chain(for_files)
            .flat_map(str::parse)
            .collect(),
        keeps_setid: capabilities >> CAP_FSETID & 1 == 1,
        is_admin: capabilities >> CAP_SYS_ADMIN & 1 == 1,
    })
}
