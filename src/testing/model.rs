//! What a filesystem should do, written as plainly as possible, and how to see what one holds.

use std::collections::{BTreeMap, btree_map};
use std::sync::Arc;

use fastrand::Rng;

use super::contents::{Contents, Data};
use super::differences;
use super::node::{Node, Nodes};
use super::operation::{Answer, Operation, Place, SNAPSHOTS, base_of};
use crate::fs::{Fs, FsError, FsResult, Rename, Seek, XattrMode};
use crate::meta::{Ino, Inode, Kind};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Model {
    pub nodes: Nodes,
    /// An inode is here once for each hold.
    pub holds: Vec<Ino>,
    pub snapshots: BTreeMap<&'static str, Arc<Model>>,
}

impl Model {
    pub fn new() -> Self {
        Self { nodes: [(Ino::ROOT, Node::new(Kind::Directory))].into(), ..Self::default() }
    }

    pub fn pick(&self, rng: &mut Rng, suits: impl Fn(&Node) -> bool) -> Option<Ino> {
        let suitable = self.nodes.iter().filter(|(_, node)| suits(node)).map(|(&ino, _)| ino);
        rng.choice(suitable.collect::<Vec<_>>())
    }

    /// What is left when the mount ends.
    pub fn without_holds(&self) -> Self {
        let mut model = Self { holds: Vec::new(), ..self.clone() };
        model.collect_garbage();
        model
    }

    /// Carries out an operation. `new` is the number to give an inode that it makes.
    pub fn apply(&mut self, operation: &Operation, new: Ino) -> FsResult<Answer> {
        match *operation {
            Operation::Make(place, kind) => {
                self.check_free(place)?;
                let target = if kind == Kind::Symlink { place.1.to_vec() } else { Vec::new() };
                self.nodes.insert(new, Node { target, ..Node::new(kind) });
                self.set(place, Some(new));
                return Ok(Answer::Inode(new));
            }
            Operation::MakeUnnamed => {
                self.nodes.insert(new, Node::new(Kind::File));
                self.holds.push(new);
                return Ok(Answer::Inode(new));
            }
            Operation::Link(ino, place) => {
                self.check_named(place.0)?;
                refuse_if(self.is_directory(ino), FsError::NotPermitted)?;
                self.check_free(place)?;
                self.set(place, Some(ino));
            }
            Operation::Remove { place, is_directory } => {
                self.check_removable(self.get(place)?, is_directory)?;
                self.set(place, None);
            }
            Operation::Rename(from, to, how) => self.rename(from, to, how)?,
            Operation::Write(ino, offset, ref data) => {
                self.node(ino).contents.write(offset, &data.0)
            }
            Operation::Truncate(ino, size) => self.node(ino).contents.truncate(size),
            Operation::Punch { ino, offset, length, extend } => {
                let contents = &mut self.node(ino).contents;
                contents.punch(offset..offset + length);
                contents.size = contents.size.max(if extend { offset + length } else { 0 });
            }
            Operation::SetMode(ino, mode) => self.node(ino).mode = mode,
            Operation::SetXattr(ino, name, ref value, mode) => {
                let xattrs = &mut self.node(ino).xattrs;
                let exists = xattrs.contains_key(name);
                refuse_if(mode == XattrMode::Create && exists, FsError::Exists)?;
                refuse_if(mode == XattrMode::Replace && !exists, FsError::NoAttribute)?;
                xattrs.remove(name);
                xattrs.extend(value.clone().map(|value| (name.to_vec(), value)));
            }
            Operation::Hold(ino) => self.holds.push(ino),
            Operation::Release(ino) => {
                self.holds.remove(self.holds.iter().position(|&held| held == ino).unwrap());
            }
            Operation::Lookup(place) => return self.get(place).map(Answer::Inode),
            Operation::Read(ino, offset, length) => {
                return Ok(Answer::Bytes(self.nodes[&ino].contents.read(offset, length)));
            }
            Operation::Seek(ino, offset, wanted) => {
                let found = self.nodes[&ino].contents.seek(offset, wanted);
                return found.map(Answer::Offset).ok_or(FsError::PastTheEnd);
            }
            Operation::Copy { from: (snapshot, source, offset), to: (ino, start), length } => {
                let from = self.at(snapshot).nodes[&source].contents.clone();
                let length = length.min(from.size.saturating_sub(offset));
                let is_same = snapshot.is_none() && source == ino;
                refuse_if(is_same && offset.abs_diff(start) < length, FsError::Invalid)?;
                if length > 0 {
                    self.node(ino).contents.paste(start, &from, offset..offset + length);
                }
                return Ok(Answer::Offset(length));
            }
            Operation::TakeSnapshot(name) => {
                let then = Self { snapshots: BTreeMap::new(), ..self.without_holds() };
                self.snapshots.insert(name, then.into());
            }
            Operation::DeleteSnapshot(name) => _ = self.snapshots.remove(name),
            Operation::Diff(from, to) => {
                let (old, new) = (&self.at(Some(from)).nodes, &self.at(to).nodes);
                return Ok(Answer::Changes(differences::between(old, new)));
            }
        }
        self.collect_garbage();
        Ok(Answer::Done)
    }

    fn at(&self, snapshot: Option<&str>) -> &Self {
        snapshot.map_or(self, |name| &self.snapshots[name])
    }

    fn rename(&mut self, from: Place, to: Place, how: Rename) -> FsResult<()> {
        let (source, target) = (self.get(from)?, self.get(to).ok());
        refuse_if(how == Rename::Exchange && target.is_none(), FsError::NotFound)?;
        refuse_if(how == Rename::NoReplace && target.is_some(), FsError::Exists)?;
        if target == Some(source) {
            return Ok(());
        }
        self.check_named(to.0)?;
        refuse_if(self.contains(source, to.0), FsError::Invalid)?;
        match target {
            Some(target) if how == Rename::Exchange => {
                refuse_if(self.contains(target, from.0), FsError::Invalid)?
            }
            Some(target) => self.check_removable(target, self.is_directory(source))?,
            None => {}
        }
        self.set(from, target.filter(|_| how == Rename::Exchange));
        self.set(to, Some(source));
        Ok(())
    }

    fn node(&mut self, ino: Ino) -> &mut Node {
        self.nodes.get_mut(&ino).unwrap()
    }

    fn get(&self, (parent, name): Place) -> FsResult<Ino> {
        let entry = self.nodes[&parent].entries.iter().find(|entry| entry.0 == name);
        entry.map(|entry| entry.1).ok_or(FsError::NotFound)
    }

    /// A new name is listed last, and one that is replaced where it was.
    fn set(&mut self, (parent, name): Place, ino: Option<Ino>) {
        let entries = &mut self.node(parent).entries;
        let old = entries.iter().position(|entry| entry.0 == name);
        let old = old.map_or(entries.len()..entries.len(), |index| index..index + 1);
        entries.splice(old, ino.map(|ino| (name.to_vec(), ino)));
    }

    fn is_directory(&self, ino: Ino) -> bool {
        self.nodes[&ino].kind == Kind::Directory
    }

    fn children(&self, ino: Ino) -> impl Iterator<Item = Ino> {
        self.nodes[&ino].entries.iter().map(|entry| entry.1)
    }

    fn contains(&self, top: Ino, ino: Ino) -> bool {
        top == ino || self.children(top).any(|child| self.contains(child, ino))
    }

    fn links(&self, ino: Ino) -> usize {
        let all = self.nodes.keys().flat_map(|&parent| self.children(parent));
        let names = all.filter(|&child| child == ino).count() + usize::from(ino == Ino::ROOT);
        let subdirectories = self.children(ino).filter(|&child| self.is_directory(child));
        if self.is_directory(ino) && names > 0 { 2 + subdirectories.count() } else { names }
    }

    fn check_named(&self, directory: Ino) -> FsResult<()> {
        refuse_if(self.links(directory) == 0, FsError::NotFound)
    }

    fn check_free(&self, place: Place) -> FsResult<()> {
        self.check_named(place.0).and(refuse_if(self.get(place).is_ok(), FsError::Exists))
    }

    fn check_removable(&self, ino: Ino, is_directory: bool) -> FsResult<()> {
        refuse_if(self.is_directory(ino) && !is_directory, FsError::IsDirectory)?;
        refuse_if(!self.is_directory(ino) && is_directory, FsError::NotDirectory)?;
        refuse_if(!self.nodes[&ino].entries.is_empty(), FsError::NotEmpty)
    }

    fn collect_garbage(&mut self) {
        let mut alive = [&self.holds[..], &[Ino::ROOT]].concat();
        alive.extend(self.nodes.keys().flat_map(|&parent| self.children(parent)));
        self.nodes.retain(|ino, _| alive.contains(ino));
    }

    /// Reads everything that can be reached from the root and from `holds`, and every snapshot.
    pub fn observe(fs: &Fs, holds: &[Ino]) -> FsResult<Self> {
        let mut model = Self::observe_tree(fs, 0, holds)?;
        for snapshot in fs.meta.read(|map| map.snapshots())? {
            let name = SNAPSHOTS.into_iter().find(|&name| name == snapshot.name).unwrap();
            model.snapshots.insert(name, Self::observe_tree(fs, base_of(fs, name)?, &[])?.into());
        }
        Ok(model)
    }

    /// The filesystem's numbers of its inodes are `base` more than the model's.
    fn observe_tree(fs: &Fs, base: u64, holds: &[Ino]) -> FsResult<Self> {
        let mut model = Self { holds: holds.to_vec(), ..Self::default() };
        let (mut unvisited, mut links) = ([holds, &[Ino::ROOT]].concat(), Vec::new());
        while let Some(ino) = unvisited.pop() {
            if let btree_map::Entry::Vacant(unknown) = model.nodes.entry(ino) {
                let inode = fs.attributes(Ino(base + ino.0))?;
                let node = unknown.insert(observe_node(fs, Ino(base + ino.0), &inode)?);
                node.entries.iter_mut().for_each(|entry| entry.1.0 -= base);
                unvisited.extend(node.entries.iter().map(|entry| entry.1));
                links.push((ino, inode.links as usize));
            }
        }
        for (ino, links) in links {
            assert_eq!(links, model.links(ino), "the link count of {ino:?}");
        }
        Ok(model)
    }

    /// Panics with the first inode that differs.
    pub fn assert_equals(&self, seen: &Self) {
        for ino in self.nodes.keys().chain(seen.nodes.keys()) {
            assert_eq!(seen.nodes.get(ino), self.nodes.get(ino), "{ino:?}, seen and expected");
        }
        assert!(seen.snapshots.keys().eq(self.snapshots.keys()), "{:?}", seen.snapshots.keys());
        for (name, then) in
            self.snapshots.iter().filter(|(name, then)| seen.snapshots[*name] != **then)
        {
            eprintln!("the snapshot {name} differs");
            then.assert_equals(&seen.snapshots[name]);
        }
    }
}

fn refuse_if(condition: bool, error: FsError) -> FsResult<()> {
    if condition { Err(error) } else { Ok(()) }
}

fn observe_node(fs: &Fs, ino: Ino, inode: &Inode) -> FsResult<Node> {
    let mut node = Node { mode: inode.mode, ..Node::new(inode.kind) };
    for name in fs.xattr_names(ino, || true)? {
        node.xattrs.insert(name.clone(), Data(fs.xattr(ino, &name)?.into()));
    }
    match inode.kind {
        Kind::Directory => node.entries = observe_entries(fs, ino)?,
        Kind::Symlink => node.target = fs.read_link(ino)?,
        _ => node.contents = observe_contents(fs, ino, inode.size)?,
    }
    assert_eq!(inode.stored_bytes, node.contents.stored_bytes(), "the stored bytes of {ino:?}");
    Ok(node)
}

/// Lists in small batches, each resuming at the position where the last ended.
fn observe_entries(fs: &Fs, ino: Ino) -> FsResult<Vec<(Vec<u8>, Ino)>> {
    let (mut entries, mut after) = (Vec::new(), 0);
    while let batch @ [.., last] = &fs.list(ino, after, 3, true)?[..] {
        after = last.entry.position;
        for listed in batch.iter().filter(|listed| !matches!(&listed.name[..], b"." | b"..")) {
            let inode = listed.inode.as_ref().ok_or(FsError::NotFound)?;
            assert_eq!(inode.kind, listed.entry.kind);
            assert!(inode.kind != Kind::Directory || inode.parent == Some(ino));
            assert_eq!(fs.lookup(ino, &listed.name)?.0, listed.entry.ino);
            entries.push((listed.name.clone(), listed.entry.ino));
        }
    }
    Ok(entries)
}

fn observe_contents(fs: &Fs, ino: Ino, size: u64) -> FsResult<Contents> {
    let (mut runs, mut end) = (Vec::new(), 0);
    loop {
        let start = match fs.seek(ino, end, Seek::Data) {
            Err(FsError::PastTheEnd) => return Ok(Contents { size, runs }),
            start => start?,
        };
        end = fs.seek(ino, start, Seek::Hole)?;
        runs.push((start, Data(fs.read(ino, start, (end - start) as usize)?)));
    }
}
