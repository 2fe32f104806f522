//! What is known of an open file. It all fits in the handle, which the kernel hands back.

use fuser::FileHandle;

const BYPASSES_CACHE: u64 = 1 << 0;
const IS_SYNCHRONOUS: u64 = 1 << 1;
const IS_READ_WRITE: u64 = 1 << 2;
const IS_READ_ONLY: u64 = 1 << 3;
/// The bits above these tell one open file from another.
const FLAG_BITS: u32 = 4;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Handle(pub FileHandle);

impl Handle {
    /// For a file opened with the `flags` of `open(2)`. Unless the kernel `knows_ends` of files, it
    /// cannot know where appends will land, and they bypass the page cache.
    pub fn new(flags: i32, serial: u64, knows_ends: bool) -> Self {
        let bit = |bit, is_set: bool| if is_set { bit } else { 0 };
        Self(FileHandle(
            bit(BYPASSES_CACHE, flags & libc::O_APPEND != 0 && !knows_ends)
                | bit(IS_SYNCHRONOUS, flags & libc::O_DSYNC != 0)
                | bit(IS_READ_WRITE, flags & libc::O_ACCMODE == libc::O_RDWR)
                | bit(IS_READ_ONLY, flags & libc::O_ACCMODE == libc::O_RDONLY)
                | serial << FLAG_BITS,
        ))
    }

    pub fn bypasses_cache(self) -> bool {
        self.0.0 & BYPASSES_CACHE != 0
    }

    pub fn is_read_only(self) -> bool {
        self.0.0 & IS_READ_ONLY != 0
    }

    /// Whether it was opened with `O_SYNC` or `O_DSYNC`.
    pub fn is_synchronous(self) -> bool {
        self.0.0 & IS_SYNCHRONOUS != 0
    }

    /// Whether the file can be changed through a mapping of it.
    pub fn may_be_mapped_writable(self) -> bool {
        self.0.0 & IS_READ_WRITE != 0
    }
}
