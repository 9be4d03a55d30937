//! The table in which a connection that renumbers keeps its requests, by the Seqs that it gave them.

/// Gives each value a Seq that it has never given before, and finds the value by it.
///
/// A value lies at its Seq modulo the table's size, so neither step needs a hash. A Seq whose place
/// is taken is skipped, so a value that stays for long does not make the table grow.
#[derive(Debug)]
pub struct SeqTable<T> {
    /// Its length is a power of two, and at most half of it is taken.
    places: Vec<Option<(i64, T)>>,
    len: usize,
    last_seq: i64,
}

impl<T> SeqTable<T> {
    pub fn new() -> Self {
        Self { places: vec![None, None], len: 0, last_seq: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns the value's Seq. The first is 1.
    #[inline]
    pub fn insert(&mut self, value: T) -> i64 {
        if self.len == self.places.len() / 2 {
            self.grow();
        }
        self.len += 1;
        loop {
            self.last_seq += 1;
            let seq = self.last_seq;
            if let place @ None = self.place(seq) {
                *place = Some((seq, value));
                return seq;
            }
        }
    }

    #[inline]
    pub fn remove_if(&mut self, seq: i64, predicate: impl FnOnce(&T) -> bool) -> Option<T> {
        let (_, value) = self.place(seq).take_if(|(own, value)| *own == seq && predicate(value))?;
        self.len -= 1;
        Some(value)
    }

    pub fn remove_all(&mut self, predicate: impl Fn(&T) -> bool) {
        for place in &mut self.places {
            self.len -= usize::from(place.take_if(|(_, value)| predicate(value)).is_some());
        }
    }

    /// In no particular order.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.places.iter_mut().flatten().map(|(_, value)| value)
    }

    #[inline]
    fn place(&mut self, seq: i64) -> &mut Option<(i64, T)> {
        let index = seq as usize & (self.places.len() - 1);
        &mut self.places[index]
    }

    /// Seqs that differ modulo one size also differ modulo twice that, so none collide.
    #[cold]
    fn grow(&mut self) {
        let larger = (0..2 * self.places.len()).map(|_| None).collect();
        for (seq, value) in std::mem::replace(&mut self.places, larger).into_iter().flatten() {
            *self.place(seq) = Some((seq, value));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_stays_neither_grows_the_table_nor_answers_to_another_seq() {
        let mut table = SeqTable::new();
        let (stayer, mut last) = (table.insert(0), 1);
        for value in 1..100 {
            let seq = table.insert(value);
            assert!(seq > std::mem::replace(&mut last, seq));
            assert_eq!(table.remove_if(stayer + 4, |&it| it == 0), None);
            assert_eq!([(); 2].map(|()| table.remove_if(seq, |_| true)), [Some(value), None]);
        }
        assert_eq!((table.places.len(), table.remove_if(stayer, |_| true)), (4, Some(0)));
    }
}
