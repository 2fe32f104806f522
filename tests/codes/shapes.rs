//! Which shapes exist, what they report, and how they are refused and stored.

use rackfs::code::{Family, NodeSet, Shape};

use crate::stripe::{default_shape, shape, shapes};

#[test]
fn defaults_follow_the_racks() {
    let summary = |family, racks, size| {
        let shape = Shape::uniform(family, racks, size, None, None).unwrap();
        (shape.parity(), shape.helper_racks(), shape.rows())
    };
    assert_eq!(summary(Family::LowAccess, 4, 3), (4, 3, 16));
    assert_eq!(summary(Family::OptimalUpdate, 4, 6), (7, 3, 16));
    assert_eq!(summary(Family::OptimalAccess, 6, 1), (2, 5, 64));
    assert_eq!(summary(Family::ScalarRs, 3, 3), (4, 2, 770));
    // Two racks have no room for more.
    assert_eq!(summary(Family::LowAccess, 2, 2), (2, 1, 1));
    // Eleven helpers would need 4096 rows.
    assert_eq!(summary(Family::LowAccess, 12, 3), (4, 10, 1));
    // Six would need 3⁷ rows.
    assert_eq!(shape(Family::LowAccess, 7, 3, 7).helper_racks(), 5);
}

#[test]
fn nodes_are_numbered_rack_by_rack() {
    let shape = Shape::new(Family::LowAccess, &[3, 2, 3, 1], None, None).unwrap();
    assert_eq!(
        Vec::from_iter((0..10).map(|node| shape.rack_of(node))),
        [0, 0, 0, 1, 1, 2, 2, 2, 3, 4]
    );
    assert_eq!(
        [0, 1, 3, 4, usize::MAX].map(|rack| shape.nodes_of(rack)),
        [0..3, 3..5, 8..9, 9..9, 9..9]
    );
    assert_eq!(shape.to_string(), "low-access, racks of 3+2+3+1 nodes, 4 parity, 3 helper racks");
}

#[test]
fn figures_match_the_formulas() {
    // Racks, nodes in each, parity; then this code, Reed-Solomon with in-rack sums, Clay, Reed-Solomon.
    let table = [
        ((4, 3, 4), [1.5, 2.0, 2.25, 6.0], (1, 1)),
        ((5, 3, 4), [2.0, 3.0, 3.0, 9.0], (1, 1)),
        ((5, 3, 7), [4.0 / 3.0, 2.0, 12.0 / 7.0, 6.0], (2, 1)),
        ((4, 4, 5), [1.5, 2.0, 2.4, 8.0], (1, 1)),
        ((4, 3, 6), [1.5, 2.0, 1.5, 4.0], (2, 0)),
    ];
    for ((racks, size, parity), expected, survives) in table {
        let shape = shape(Family::LowAccess, racks, size, parity);
        let figures = shape.repair_figures();
        let found = [
            figures.inter_rack,
            figures.reed_solomon_rack_sums,
            figures.clay,
            figures.reed_solomon,
        ];
        assert!(
            found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-9),
            "{shape}: {found:?}"
        );
        assert_eq!((figures.bound, shape.survives()), (figures.inter_rack, survives));
    }
    assert_eq!(default_shape().repair_figures().disk_read, 6.5);
    assert_eq!((default_shape().access_bound(), default_shape().rows_bound()), (Some(2.25), None));

    let flat = shape(Family::OptimalAccess, 6, 1, 2);
    assert_eq!((flat.access_bound(), flat.rows_bound()), (Some(2.5), Some(6)));
    assert_eq!(flat.repair_figures().helper_read, 2.5);

    let padded = shape(Family::LowAccess, 4, 7, 8).repair_figures();
    assert_eq!((padded.bound, padded.inter_rack), (1.5, 2.0));
}

#[test]
fn advice_says_what_more_parity_would_buy() {
    assert_eq!(default_shape().advice(), None);
    let advice =
        |racks, size, parity| shape(Family::LowAccess, racks, size, parity).advice().unwrap();
    assert!(advice(4, 3, 3).contains("one more parity node (--parity 4) would send 1.50"));
    assert!(advice(4, 3, 2).contains("does not survive the loss of a rack"));
    assert!(advice(3, 3, 4).contains("gains nothing over Reed-Solomon with in-rack sums"));
}

/// The shapes that a refusal suggests, made from its flags.
fn suggested(message: &str) -> Vec<Shape> {
    let commands = message.split('`').skip(1).step_by(2);
    let parse = |flags: &str| {
        let values: Vec<&str> = flags.split(' ').skip(1).step_by(2).collect();
        let number = |i: usize| values[i].parse().unwrap();
        Shape::uniform(
            values[0].parse().unwrap(),
            number(1),
            number(2),
            Some(number(3)),
            Some(number(4)),
        )
        .unwrap()
    };
    commands.map(parse).collect()
}

#[test]
fn a_refusal_is_one_line_with_its_reason_and_shapes_that_work() {
    use Family::*;
    let cases = [
        (LowAccess, 1, 1, None, None, "at least 2 racks"),
        (LowAccess, 1, 3, None, None, "--racks 3 --nodes-per-rack 1 --parity 1"),
        (LowAccess, 1, 6, None, None, "--racks 6 --nodes-per-rack 1 --parity 2"),
        (LowAccess, 1, 6, Some(3), None, "--racks 6 --nodes-per-rack 1 --parity 3"),
        (LowAccess, usize::MAX, usize::MAX, None, None, "more than 256 racks"),
        (LowAccess, 4, 0, None, None, "from 1 to 17 nodes, not 0"),
        (LowAccess, 4, usize::MAX, None, None, "from 1 to 17 nodes"),
        (LowAccess, 16, 17, None, None, "these racks have 272"),
        (LowAccess, 2, 3, Some(4), None, "parity must be from 1 to 3, not 4"),
        (LowAccess, 4, 3, Some(0), None, "parity must be from 1 to 9"),
        (LowAccess, 4, 3, Some(usize::MAX), Some(usize::MAX), "parity must be from 1 to 9"),
        (LowAccess, 4, 3, None, Some(1), "from 2 to 3 helper racks"),
        (LowAccess, 4, 3, None, Some(4), "from 2 to 3 helper racks"),
        (LowAccess, 12, 3, None, Some(11), "2^12 = 4096 rows"),
        (LowAccess, 19, 13, Some(16), None, "2^19 = 524288 rows"),
        (LowAccess, 19, 13, Some(13), None, "19 groups of 15 locators, and GF(256) has 17"),
        (OptimalAccess, 200, 1, Some(100), Some(199), "100^200 rows"),
        (OptimalAccess, 4, 3, None, None, "racks of 1 node"),
        (ScalarRs, 4, 3, None, None, "2 × 5 × 7 × 11 × 13 = 10010 rows"),
        (ScalarRs, 200, 1, Some(100), None, "a prime for each of 200 racks"),
        (ScalarRs, 3, 5, None, None, "2002 rows"),
    ];
    for (family, racks, size, parity, helpers, reason) in cases {
        let message = Shape::uniform(family, racks, size, parity, helpers).unwrap_err().to_string();
        assert!(message.contains(reason) && !message.contains('\n'), "{message}");
        assert!(!suggested(&message).is_empty(), "{message}");
    }
}

#[test]
fn every_small_shape_is_refused_or_has_sound_figures() {
    for family in Family::ALL {
        for (racks, size) in (2..=6).flat_map(|racks| [1, 2, 3, 7, 13].map(|size| (racks, size))) {
            let accepted = (1..racks * size)
                .filter_map(|parity| Shape::uniform(family, racks, size, Some(parity), None).ok());
            for shape in accepted {
                let figures = shape.repair_figures();
                assert!(1.0 <= figures.bound && figures.bound <= figures.inter_rack, "{shape}");
                assert!(
                    shape.access_bound().is_none_or(|bound| bound <= figures.helper_read + 1e-9),
                    "{shape}"
                );
                assert!(shape.advice().is_none_or(|advice| !advice.contains('\n')));
            }
        }
    }
}

#[test]
fn stored_shapes_are_checked_when_read() {
    let config = bincode::config::standard();
    let decode = |bytes: &[u8]| {
        bincode::serde::decode_from_slice::<Shape, _>(bytes, config).map(|(shape, _)| shape)
    };
    assert_eq!(
        bincode::serde::encode_to_vec(default_shape(), config).unwrap(),
        [0, 4, 3, 3, 3, 3, 4, 3]
    );
    for (tag, family) in (0..).zip(["low-access", "optimal-update", "optimal-access", "scalar-rs"])
    {
        let shape = decode(&[tag, 3, 1, 1, 1, 2, 2]).unwrap();
        assert_eq!(Ok(shape.family()), family.parse());
        assert_eq!(serde_json::to_value(&shape).unwrap()["family"], family);
    }
    for shape in shapes() {
        assert_eq!(decode(&bincode::serde::encode_to_vec(&shape, config).unwrap()).unwrap(), shape);
    }
    for bytes in [
        &[0, 4, 3, 3, 3, 3, 12, 3][..],
        &[0, 4, 3, 3, 3, 0, 4, 3],
        &[0, 0, 0, 0],
        &[4, 2, 1, 1, 1, 1],
    ] {
        assert!(decode(bytes).is_err(), "{bytes:?}");
    }
}

#[test]
fn node_sets_work_across_their_whole_range() {
    let set = NodeSet::from_iter([255, 0, 64, 63]);
    assert_eq!(Vec::from_iter(set.iter()), [0, 63, 64, 255]);
    assert_eq!(Vec::from_iter((set - NodeSet::all(64)).iter()), [64, 255]);
    assert_eq!(((set & NodeSet::all(65)).len(), (set | NodeSet::single(200)).len()), (3, 5));
    assert_eq!(NodeSet::all(usize::MAX).len(), 256);
    assert!(set.contains(255) && !set.contains(256) && !set.contains(usize::MAX));
}
