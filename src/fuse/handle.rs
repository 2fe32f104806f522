//! What is known of an open file. It all fits in the handle, which the kernel hands back.

use fuser::{FileHandle, FopenFlags};

const BYPASSES_CACHE: u64 = 1 << 0;
const IS_SYNCHRONOUS: u64 = 1 << 1;
const MAY_DIRTY_PAGES: u64 = 1 << 2;
const IS_READ_ONLY: u64 = 1 << 3;
/// The bits above these tell one open file from another.
const FLAG_BITS: u32 = 4;

#[derive(Clone, Copy)]
pub(super) struct Handle(pub FileHandle);

impl Handle {
    /// For a file opened with the `flags` of `open(2)`.
    pub fn new(flags: i32) -> Self {
        let bit = |bit, is_set: bool| if is_set { bit } else { 0 };
        Self(FileHandle(
            bit(IS_SYNCHRONOUS, flags & libc::O_DSYNC != 0)
                | bit(MAY_DIRTY_PAGES, flags & libc::O_ACCMODE == libc::O_RDWR)
                | bit(IS_READ_ONLY, flags & libc::O_ACCMODE == libc::O_RDONLY),
        ))
    }

    /// In a shared pool, locks need each handle to be different. Appends bypass the page cache,
    /// as the kernel cannot know where they will land.
    pub fn numbered(flags: i32, serial: u64) -> Self {
        let bypass = if flags & libc::O_APPEND != 0 { BYPASSES_CACHE } else { 0 };
        Self(FileHandle(Self::new(flags).0.0 | bypass | serial << FLAG_BITS))
    }

    pub fn open_flags(self) -> FopenFlags {
        if self.bypasses_cache() { FopenFlags::FOPEN_DIRECT_IO } else { FopenFlags::empty() }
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
    pub fn may_dirty_pages(self) -> bool {
        self.0.0 & MAY_DIRTY_PAGES != 0
    }
}
