//! Telling a blank disk from the place where a disk should be mounted.

use crate::rack::Probe;

/// How a slot's filesystem is mounted. Without its disk, a slot lies deeper in what is left.
#[derive(Clone, Copy)]
pub(in crate::pool) struct Mounting {
    /// How many directories lie between the mount point and the slot.
    pub depth: u8,
    /// How many lie between the filesystem's root and the part of it that is mounted there. This
    /// is all that changes in a container, to which the host's empty mount point is still bound.
    bound_depth: Option<u8>,
}

impl Mounting {
    /// `None` on the root filesystem.
    pub fn of(probe: &Probe) -> Option<Self> {
        let small = |depth: usize| depth.min(usize::from(u8::MAX - 1)) as u8;
        let depth = usize::from(probe.mount_depth?);
        let in_filesystem = probe.site.as_ref().map(|site| site.path_in_filesystem.iter().count());
        let bound_depth =
            in_filesystem.map(|components| small(components.saturating_sub(1 + depth)));
        Some(Self { depth: small(depth), bound_depth })
    }

    /// Whether only a part of the filesystem is mounted.
    pub fn is_partial(self) -> bool {
        self.bound_depth > Some(0)
    }

    /// As a label holds it. One from 0.1 has only the low byte.
    pub fn to_bits(self) -> u16 {
        u16::from_le_bytes([self.depth, self.bound_depth.map_or(0, |depth| depth + 1)])
    }

    /// Whether the disk that was mounted as `bits` says is missing from what `probe` saw.
    pub fn is_gone(bits: u16, probe: &Probe) -> bool {
        let [depth, bound_depth] = bits.to_le_bytes();
        Self::of(probe).is_none_or(|now| {
            let bound_depths = now.bound_depth.zip(bound_depth.checked_sub(1));
            now.depth > depth || bound_depths.is_some_and(|(now, then)| now > then)
        })
    }
}
