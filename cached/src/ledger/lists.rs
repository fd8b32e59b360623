//! Doubly linked lists of nodes. A node is in one list at most.

/// Links are a node's index plus one, or 0.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct List {
    head: u32,
    tail: u32,
}

impl List {
    pub(super) fn first(self) -> Option<usize> {
        (self.head as usize).checked_sub(1)
    }
}

/// Each node's previous and next.
#[derive(Debug)]
pub(super) struct Links(Vec<[u32; 2]>);

impl Links {
    pub(super) fn new(nodes: usize) -> Self {
        Self(vec![[0; 2]; nodes])
    }

    pub(super) fn push(&mut self, list: &mut List, node: usize) {
        let link = node as u32 + 1;
        self.0[node] = [list.tail, 0];
        match list.tail.checked_sub(1) {
            Some(last) => self.0[last as usize][1] = link,
            None => list.head = link,
        }
        list.tail = link;
    }

    pub(super) fn remove(&mut self, list: &mut List, node: usize) {
        let [previous, next] = self.0[node];
        match previous.checked_sub(1) {
            Some(previous) => self.0[previous as usize][1] = next,
            None => list.head = next,
        }
        match next.checked_sub(1) {
            Some(next) => self.0[next as usize][0] = previous,
            None => list.tail = previous,
        }
    }

    pub(super) fn iter(&self, list: List) -> impl Iterator<Item = usize> {
        std::iter::successors(list.first(), |&node| (self.0[node][1] as usize).checked_sub(1))
    }
}
