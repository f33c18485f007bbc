//! The linear relaxation of weighted vertex cover, as a minimum cut (Dinic's method).
//!
//! Each vertex is split into a left half fed by the source and a right half that drains to the sink.

use std::time::Instant;

#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Kept,
    Lost,
    Open,
}

const UNREACHED: u32 = u32::MAX;

struct Flow {
    /// Pairs of edges: each is at an even index, and its reverse follows.
    edges: Vec<(u32, f64)>,
    out: Vec<Vec<u32>>,
    level: Vec<u32>,
    next: Vec<usize>,
}

/// Some best cover agrees with every fate that is not open. None if time ran out.
pub fn relax(graph: &[Vec<u32>], weights: &[f64], deadline: Instant) -> Option<Vec<Fate>> {
    let size = graph.len();
    let (source, sink) = (2 * size, 2 * size + 1);
    let mut flow = Flow { edges: Vec::new(), out: vec![Vec::new(); 2 * size + 2], level: Vec::new(), next: Vec::new() };
    for (vertex, rivals) in graph.iter().enumerate() {
        flow.join(source, vertex, weights[vertex]);
        flow.join(size + vertex, sink, weights[vertex]);
        rivals.iter().for_each(|&rival| flow.join(vertex, size + rival as usize, f64::INFINITY));
    }
    while flow.layer(source)[sink] != UNREACHED {
        if Instant::now() > deadline {
            return None;
        }
        flow.next = vec![0; flow.out.len()];
        while flow.push(source, sink, f64::INFINITY) > 0.0 {}
    }
    let fate = |vertex: usize| match (flow.level[vertex] != UNREACHED, flow.level[size + vertex] != UNREACHED) {
        (true, false) => Fate::Kept,
        (false, true) => Fate::Lost,
        _ => Fate::Open,
    };
    Some((0..size).map(fate).collect())
}

impl Flow {
    fn join(&mut self, from: usize, to: usize, room: f64) {
        for (from, to, room) in [(from, to, room), (to, from, 0.0)] {
            self.out[from].push(self.edges.len() as u32);
            self.edges.push((to as u32, room));
        }
    }

    fn layer(&mut self, source: usize) -> &[u32] {
        self.level = vec![UNREACHED; self.out.len()];
        self.level[source] = 0;
        let mut queue = std::collections::VecDeque::from([source]);
        while let Some(node) = queue.pop_front() {
            for &(to, room) in self.out[node].iter().map(|&edge| &self.edges[edge as usize]) {
                if room > 0.0 && self.level[to as usize] == UNREACHED {
                    self.level[to as usize] = self.level[node] + 1;
                    queue.push_back(to as usize);
                }
            }
        }
        &self.level
    }

    fn push(&mut self, node: usize, sink: usize, most: f64) -> f64 {
        if node == sink {
            return most;
        }
        while let Some(edge) = self.out[node].get(self.next[node]).map(|&edge| edge as usize) {
            let (to, room) = self.edges[edge];
            let usable = room > 0.0 && self.level[to as usize] == self.level[node] + 1;
            let sent = if usable { self.push(to as usize, sink, most.min(room)) } else { 0.0 };
            if sent > 0.0 {
                self.edges[edge].1 -= sent;
                self.edges[edge ^ 1].1 += sent;
                return sent;
            }
            self.next[node] += 1;
        }
        0.0
    }
}
