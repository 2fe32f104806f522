//! The calls that a process makes to a simulated disk.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::MutexGuard;

use super::{Condition, File, Lifeline, Shared, SimulatedDisk, State, apply, broken, is_shard};
use crate::rack::Space;
use crate::rack::local::{Access, Disk, DiskFile, Volume};

#[derive(Clone)]
pub(super) struct Connection {
    pub disk: SimulatedDisk,
    pub lifeline: Lifeline,
}

struct OpenFile {
    connection: Connection,
    name: String,
    file: Shared<File>,
}

fn parent(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(parent, _)| parent)
}

impl Connection {
    fn reach(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.disk.lock();
        match state.condition {
            _ if self.lifeline.is_cut() => Err(broken()),
            Condition::Dead => Err(broken()),
            Condition::Hung => Err(ErrorKind::TimedOut.into()),
            Condition::Flapping(chance) => {
                let flaps = state.rng.f32() < chance;
                state.has_flapped_away ^= flaps;
                if state.has_flapped_away { Err(ErrorKind::TimedOut.into()) } else { Ok(state) }
            }
            _ => Ok(state),
        }
    }

    fn reach_to_read(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.reach()?;
        if state.fails_now() { Err(broken()) } else { Ok(state) }
    }

    /// Runs a call that changes the disk.
    fn change(&self, work: impl FnOnce(&mut State) -> io::Result<()>) -> io::Result<()> {
        let mut state = self.reach()?;
        if state.fuse.take_if(|left| std::mem::replace(left, left.saturating_sub(1)) == 0).is_some()
        {
            self.lifeline.cut();
            return Err(broken());
        }
        match state.condition {
            Condition::ReadOnly => Err(ErrorKind::ReadOnlyFilesystem.into()),
            Condition::Stalling(0) => {
                work(&mut state).ok();
                state.condition = Condition::Hung;
                Err(ErrorKind::TimedOut.into())
            }
            Condition::Stalling(left) => {
                state.condition = Condition::Stalling(left - 1);
                work(&mut state)
            }
            _ => work(&mut state),
        }
    }

    /// The same for a call that a failing disk refuses whole.
    fn change_names(&self, work: impl FnOnce(&mut State) -> io::Result<()>) -> io::Result<()> {
        self.change(|state| if state.fails_now() { Err(broken()) } else { work(state) })
    }
}

impl Disk for Connection {
    fn volume(&self) -> io::Result<Volume> {
        let state = self.reach()?;
        let space = Space { free_bytes: state.free_bytes(), ..state.space };
        Ok(Volume {
            space,
            read_only: state.condition == Condition::ReadOnly,
            mount_depth: None,
            site: None,
        })
    }

    fn claim(&self, _: Option<&str>) -> io::Result<()> {
        Ok(())
    }

    fn losses(&self) -> u64 {
        self.disk.lock().losses
    }

    fn list(&self, directory: &str) -> io::Result<Vec<String>> {
        let state = self.reach_to_read()?;
        state.check_directory(directory)?;
        let inside = state.names.keys().filter(|name| parent(name) == directory);
        Ok(inside.map(|name| name[directory.len()..].trim_start_matches('/').into()).collect())
    }

    fn create_directory(&self, directory: &str) -> io::Result<()> {
        self.change_names(|state| {
            state.names.insert(directory.into(), None);
            state.durable_names.insert(directory.into(), None);
            Ok(())
        })
    }

    fn sync_directory(&self, directory: &str) -> io::Result<()> {
        self.change_names(|state| {
            state.check_directory(directory)?;
            let synced = state.unsynced.extract_if(.., |change| parent(&change[0].0) == directory);
            synced.for_each(|change| apply(&mut state.durable_names, &change));
            Ok(())
        })
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn DiskFile>> {
        if access == Access::Create {
            self.change_names(|state| {
                state.check_directory(parent(name))?;
                if state.file(name).is_err() {
                    state.change_names(vec![(name.into(), Some(Arc::default()))]);
                }
                Ok(())
            })?;
        }
        let file = self.reach_to_read()?.file(name)?;
        Ok(Box::new(OpenFile { connection: self.clone(), name: name.into(), file }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change_names(|state| {
            state.change_names(vec![(to.into(), Some(state.file(from)?)), (from.into(), None)]);
            Ok(())
        })
    }

    fn rename_to_new(&self, from: &str, to: &str) -> io::Result<()> {
        self.change_names(|state| {
            if state.names.contains_key(to) {
                return Err(io::ErrorKind::AlreadyExists.into());
            }
            state.change_names(vec![(to.into(), Some(state.file(from)?)), (from.into(), None)]);
            Ok(())
        })
    }

    fn remove_directory(&self, directory: &str) -> io::Result<()> {
        self.change_names(|state| {
            state.check_directory(directory)?;
            assert!(state.names.keys().all(|name| parent(name) != directory), "it is not empty");
            state.change_names(vec![(directory.into(), None)]);
            Ok(())
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change_names(|state| {
            state.file(name)?;
            if is_shard(name) && std::mem::take(&mut state.cuts_at_deletion) {
                self.lifeline.cut();
                return Err(broken());
            }
            state.watch.remove(name);
            state.change_names(vec![(name.into(), None)]);
            Ok(())
        })
    }

    fn now(&self) -> Instant {
        Instant::now() + self.disk.lock().lost_time
    }
}

impl DiskFile for OpenFile {
    fn length(&self) -> io::Result<u64> {
        self.connection.reach().map(|_state| self.file.lock().length() as u64)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.connection.change(|state| {
            let mut file = self.file.lock();
            state.watch.set_length(&self.name, file.length(), length as usize);
            file.set_length(length as usize);
            Ok(())
        })
    }

    fn allocated(&self) -> io::Result<u64> {
        self.length()
    }

    fn allocate(&self, length: u64) -> io::Result<()> {
        self.connection.change_names(|state| {
            let excess = state.take_room(&self.file, length as usize);
            self.file.lock().allocate(length as usize - excess);
            if excess > 0 { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
        })
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let guard = self.connection.reach_to_read()?.read_guard.clone();
        if is_shard(&self.name) {
            self.connection.disk.lock().lag();
        }
        if guard.is_some_and(|allows| !allows(&self.name, offset..offset + buffer.len() as u64)) {
            return Err(broken());
        }
        let file = self.file.lock();
        let bytes = file.cached.get(offset as usize..).unwrap_or_default();
        buffer.copy_from_slice(bytes.get(..buffer.len()).ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        self.connection.change(|state| {
            assert!(
                state.condition != Condition::Panicking || !is_shard(&self.name),
                "a simulated bug"
            );
            let (offset, bytes, length) =
                (offset as usize, parts.concat(), self.file.lock().length());
            let written = state.write(&self.file, offset, &bytes);
            state.watch.write(&self.name, length, offset, bytes);
            written
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.connection.change(|state| {
            state.lag();
            if let Condition::Failing(share) | Condition::FailingSyncs(share) = state.condition
                && state.rng.f32() < share
            {
                self.file.lock().fail_sync();
                return Err(broken());
            }
            self.file.lock().sync();
            Ok(())
        })
    }

    fn prefetch(&self, _: Range<u64>) {}

    fn evict(&self, range: Range<u64>) {
        self.file.lock().evict(range.start as usize..range.end as usize);
    }
}
