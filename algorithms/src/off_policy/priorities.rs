//! The priorities of a replay buffer's transitions, in a sum tree (Schaul et al. 2016, appendix B.2.1).
//!
//! Changing a priority and drawing by priority both take a time that is logarithmic in the buffer's size.

use serde::{Deserialize, Serialize};

/// A node of the tree has this many children.
const BRANCHES: usize = 8;

/// The priorities of the latest transitions, which are numbered from the oldest.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Priorities {
    /// This is a ring, once it has grown to the buffer's capacity.
    leaves: Vec<f32>,
    /// The oldest transition has this place in the ring.
    oldest: usize,
    /// Each level has the sums of the one before, from those of the leaves up to the total. A sum is always computed
    /// afresh from its children, so the tree that [`Priorities::rebuild_sums`] makes has the same bits.
    #[serde(skip)]
    levels: Vec<Vec<f64>>,
}

impl Priorities {
    /// Takes the priorities of all transitions, the oldest first.
    pub fn new(leaves: Vec<f32>) -> Self {
        let mut priorities = Self { leaves, ..Self::default() };
        priorities.rebuild_sums();
        priorities
    }

    /// Makes the sums, which are not stored.
    pub fn rebuild_sums(&mut self) {
        self.levels.clear();
        for leaf in (0..self.leaves.len()).step_by(BRANCHES) {
            self.update_sums_above(leaf);
        }
    }

    /// Adds the newest transition, which takes the oldest one's place if there are `capacity` already.
    pub fn push(&mut self, priority: f32, capacity: usize) {
        if self.leaves.len() < capacity {
            self.leaves.push(priority);
            self.update_sums_above(self.leaves.len() - 1);
        } else {
            self.set(0, priority);
            self.oldest = (self.oldest + 1) % capacity;
        }
    }

    pub fn get(&self, index: usize) -> f32 {
        self.leaves[self.leaf_of(index)]
    }

    pub fn set(&mut self, index: usize, priority: f32) {
        let leaf = self.leaf_of(index);
        self.leaves[leaf] = priority;
        self.update_sums_above(leaf);
    }

    pub fn total(&self) -> f64 {
        self.levels.last().map_or(0.0, |root| root[0])
    }

    /// Gives the first transition at which the sum of priorities, from the oldest on, exceeds `point`.
    pub fn find(&self, point: f64) -> usize {
        let mut remaining = (point + self.sum_before(self.oldest)) % self.total();
        let mut node = 0;
        for height in (0..self.levels.len()).rev() {
            let last_child = (node * BRANCHES + BRANCHES).min(self.width(height)) - 1;
            node *= BRANCHES;
            while node < last_child && remaining >= self.sum(height, node) {
                remaining -= self.sum(height, node);
                node += 1;
            }
        }
        (node + self.leaves.len() - self.oldest) % self.leaves.len()
    }

    fn leaf_of(&self, index: usize) -> usize {
        (self.oldest + index) % self.leaves.len()
    }

    /// Counts the nodes at a height, where the leaves have the height 0.
    fn width(&self, height: usize) -> usize {
        if height == 0 { self.leaves.len() } else { self.levels[height - 1].len() }
    }

    fn sum(&self, height: usize, node: usize) -> f64 {
        if height == 0 { self.leaves[node].into() } else { self.levels[height - 1][node] }
    }

    /// Sums the leaves that lie before `leaf` in the ring's storage.
    fn sum_before(&self, leaf: usize) -> f64 {
        let mut node = leaf;
        let mut total = 0.0;
        for height in 0..self.levels.len() {
            total += (node - node % BRANCHES..node).map(|sibling| self.sum(height, sibling)).sum::<f64>();
            node /= BRANCHES;
        }
        total
    }

    /// Computes each sum on the way from `leaf` to the root, and adds those nodes and levels that are missing.
    fn update_sums_above(&mut self, leaf: usize) {
        let mut node = leaf;
        let mut height = 0;
        while height == 0 || self.width(height) > 1 {
            node /= BRANCHES;
            let children = node * BRANCHES..(node * BRANCHES + BRANCHES).min(self.width(height));
            let sum = children.map(|child| self.sum(height, child)).sum();
            if height == self.levels.len() {
                self.levels.push(Vec::new());
            }
            match self.levels[height].get_mut(node) {
                Some(stored) => *stored = sum,
                None => self.levels[height].push(sum),
            }
            height += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use rollgrid_common::{Purpose, Stream};

    use super::*;

    #[test]
    fn the_tree_finds_what_a_scan_finds_while_it_grows_and_wraps() {
        let mut stream = Stream::new(0, Purpose::Replay, 0, 0);
        for capacity in [1, 8, 9, 100, 600] {
            let mut tree = Priorities::default();
            let mut list = VecDeque::new();
            for _ in 0..3 * capacity {
                list.push_back(stream.uniform(0.01, 5.0) as f32);
                tree.push(list[list.len() - 1], capacity);
                list.drain(..list.len().saturating_sub(capacity));
                let changed = stream.index(list.len());
                list[changed] = stream.uniform(0.01, 5.0) as f32;
                tree.set(changed, list[changed]);

                let point = stream.uniform(0.0, tree.total());
                let mut sum = 0.0;
                let scanned = list.iter().position(|&priority| {
                    sum += f64::from(priority);
                    sum > point
                });
                assert_eq!(Some(tree.find(point)), scanned);
            }
            let mut rebuilt = tree.clone();
            rebuilt.rebuild_sums();
            assert_eq!(rebuilt.levels, tree.levels);
        }
    }
}
