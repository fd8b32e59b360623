//! The queues that each volume's dirty objects stand in.

use xq::{Links, List};

/// Each dirty object is in exactly one of its volume's queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    /// Nobody waits for the object. Objects stand in the order in which they joined: at their first
    /// write, or at the end of a write-back during which they were written. Only the first one's age
    /// is checked, so one of the second kind can be late by the length of that write-back.
    Aging,
    /// A flush, an eviction or a request waits for the object.
    Urgent,
    /// The object's last write-back failed, and nobody insists on another yet.
    BackingOff,
    /// The object is being written back.
    Writing,
}

const QUEUES: [Queue; 4] = [Queue::Aging, Queue::Urgent, Queue::BackingOff, Queue::Writing];

#[derive(Debug, Default)]
struct Volume {
    queues: [List; QUEUES.len()],
    objects: usize,
    writing: usize,
}

/// Where a dirty object stands. Only [`Queues`] makes or changes one, so it is always right.
#[derive(Debug)]
pub(crate) struct Position {
    volume: u16,
    queue: Queue,
}

impl Position {
    pub(crate) fn volume(&self) -> usize {
        self.volume.into()
    }

    pub(crate) fn queue(&self) -> Queue {
        self.queue
    }
}

#[derive(Debug)]
pub(crate) struct Queues {
    /// By object.
    links: Box<[Links]>,
    volumes: Box<[Volume]>,
    /// The volumes that have dirty objects, in round-robin order.
    dirty_volumes: Vec<usize>,
    objects: usize,
    writing: usize,
}

impl Queues {
    pub(crate) fn new(objects: usize, volumes: usize) -> Self {
        assert!(objects < u32::MAX as usize && volumes <= u16::MAX.into(), "too large");
        Self {
            links: (0..objects).map(|_| Links::default()).collect(),
            volumes: (0..volumes).map(|_| Volume::default()).collect(),
            dirty_volumes: Vec::with_capacity(volumes),
            objects: 0,
            writing: 0,
        }
    }

    /// Adds an object that was clean to the back of its volume's aging queue.
    pub(crate) fn add(&mut self, object: usize, volume: usize) -> Position {
        if self.volumes[volume].objects == 0 {
            self.dirty_volumes.push(volume);
        }
        self.volumes[volume].objects += 1;
        self.objects += 1;
        let position = Position { volume: volume as u16, queue: Queue::Aging };
        self.link(object, &position);
        position
    }

    /// Removes an object that has become clean.
    pub(crate) fn remove(&mut self, object: usize, position: Position) {
        self.unlink(object, &position);
        self.objects -= 1;
        self.volumes[position.volume()].objects -= 1;
        if self.volumes[position.volume()].objects == 0 {
            self.dirty_volumes.retain(|&volume| volume != position.volume());
        }
    }

    /// Moves an object to the back of `queue`.
    pub(crate) fn move_to(&mut self, queue: Queue, object: usize, position: &mut Position) {
        self.unlink(object, position);
        position.queue = queue;
        self.link(object, position);
    }

    fn link(&mut self, object: usize, position: &Position) {
        let volume = &mut self.volumes[position.volume()];
        volume.queues[position.queue as usize].push_back(&self.links, object as u32);
        let writing = usize::from(position.queue == Queue::Writing);
        volume.writing += writing;
        self.writing += writing;
    }

    fn unlink(&mut self, object: usize, position: &Position) {
        let volume = &mut self.volumes[position.volume()];
        volume.queues[position.queue as usize].remove(&self.links, object as u32);
        let writing = usize::from(position.queue == Queue::Writing);
        volume.writing -= writing;
        self.writing -= writing;
    }

    /// The first object in one of `volume`'s queues.
    pub(crate) fn front(&self, volume: usize, queue: Queue) -> Option<usize> {
        self.volumes[volume].queues[queue as usize].front().map(|object| object as usize)
    }

    /// The first urgent object of the next volume that has fewer than `limit` write-backs under way.
    /// That volume then goes to the back of the round-robin order.
    pub(crate) fn next_urgent(&mut self, limit: usize) -> Option<usize> {
        let (index, object) =
            self.dirty_volumes.iter().enumerate().find_map(|(index, &volume)| {
                let has_room = self.volumes[volume].writing < limit;
                Some((index, self.front(volume, Queue::Urgent).filter(|_| has_room)?))
            })?;
        self.dirty_volumes.rotate_left(index + 1);
        Some(object)
    }

    pub(crate) fn dirty_volumes(&self) -> &[usize] {
        &self.dirty_volumes
    }

    /// Every dirty object.
    pub(crate) fn iter(&self) -> impl Iterator<Item = usize> {
        let queues = self.dirty_volumes.iter().flat_map(|&volume| &self.volumes[volume].queues);
        queues.flat_map(|queue| queue.iter(&self.links)).map(|object| object as usize)
    }

    pub(crate) fn objects(&self) -> usize {
        self.objects
    }

    pub(crate) fn objects_of(&self, volume: usize) -> usize {
        self.volumes[volume].objects
    }

    pub(crate) fn writing_of(&self, volume: usize) -> usize {
        self.volumes[volume].writing
    }

    /// How many objects are being written back.
    pub(crate) fn writing(&self) -> usize {
        self.writing
    }
}
