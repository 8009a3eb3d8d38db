//! The part of ONNX's file format that an exported policy needs, with its field numbers.

use prost::{Enumeration, Message};

pub(super) const IR_VERSION: i64 = 8;
pub(super) const OPSET: i64 = 18;
/// This is the code of the kind of attribute that is one whole number.
pub(super) const INT_ATTRIBUTE: i32 = 2;
/// This is that of a list of them.
pub(super) const INTS_ATTRIBUTE: i32 = 7;

/// This is the type of a tensor's elements.
#[derive(Clone, Copy, Debug, PartialEq, Enumeration)]
pub enum Element {
    Float = 1,
    Int64 = 7,
    Bool = 9,
    Float16 = 10,
}

/// Declares protobuf messages. Each field is followed by its number, its wire type and its label.
macro_rules! messages {
    ($($name:ident { $($field:ident: $type:ty = $tag:literal $($rule:ident)*,)* })*) => {$(
        #[derive(Clone, Message)]
        pub(super) struct $name {
            $(#[prost($($rule,)* tag = $tag)] pub $field: $type,)*
        }
    )*};
}

messages! {
    File {
        ir_version: i64 = "1" int64,
        producer: String = "2" string,
        producer_version: String = "3" string,
        graph: Graph = "7" message required,
        opset: Opset = "8" message required,
        metadata: Vec<Property> = "14" message repeated,
    }
    Property {
        key: String = "1" string,
        value: String = "2" string,
    }
    Opset {
        domain: String = "1" string required,
        version: i64 = "2" int64,
    }
    Graph {
        nodes: Vec<Node> = "1" message repeated,
        name: String = "2" string,
        tensors: Vec<Tensor> = "5" message repeated,
        inputs: Vec<ValueInfo> = "11" message repeated,
        outputs: Vec<ValueInfo> = "12" message repeated,
    }
    Node {
        inputs: Vec<String> = "1" string repeated,
        output: String = "2" string,
        operator: String = "4" string,
        attributes: Vec<Attribute> = "5" message repeated,
    }
    Attribute {
        name: String = "1" string,
        value: Option<i64> = "3" int64 optional,
        values: Vec<i64> = "8" int64 repeated,
        kind: i32 = "20" int32,
    }
    Tensor {
        shape: Vec<i64> = "1" int64 repeated,
        element: i32 = "2" int32,
        name: String = "8" string,
        bytes: Vec<u8> = "9" bytes,
    }
    ValueInfo {
        name: String = "1" string,
        value_type: ValueType = "2" message required,
    }
    ValueType {
        tensor: TensorType = "1" message required,
    }
    TensorType {
        element: i32 = "1" int32,
        shape: Shape = "2" message required,
    }
    Shape {
        dimensions: Vec<Dimension> = "1" message repeated,
    }
    Dimension {
        size: Option<i64> = "1" int64 optional,
        name: Option<String> = "2" string optional,
    }
}
