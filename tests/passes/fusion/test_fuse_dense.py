"""The passes that fuse linear layers with what stands around them."""

import pytest

from tests.layers import TOKENS, WIDTH, Layers


def _halved_first(g, h):
    gate = g.op("Add", g.scalar(1), g.op("Erf", g.op("Mul", h, g.scalar(0.5**0.5))))
    return g.op("Mul", g.op("Mul", g.scalar(0.5), h), gate)


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("gelu", [Layers.gelu, _halved_first, lambda g, h: g.op("Gelu", h)])
def test_each_form_of_gelu_fuses(gelu, bias):
    g = Layers(opset=20)
    y = g.feed_forward(g.tokens(), lambda h: gelu(g, h), bias=bias)
    assert g.compiled(y) == {"GoboFeedForward": 1}


@pytest.mark.parametrize(
    "activation",
    [
        lambda g, h: g.gelu(h, root=1.42),
        lambda g, h: g.op("Mul", h, g.op("Sigmoid", g.op("Mul", h, g.scalar(1.7)))),
        lambda g, h: g.op("Sub", g.op("Relu", h), g.op("Relu", g.op("Sub", h, g.scalar(100)))),
        lambda g, h: g.op("Tanh", h),
    ],
)
def test_other_activations_are_left_alone(activation):
    g = Layers(opset=20)
    assert g.compiled(g.feed_forward(g.tokens(), lambda h: activation(g, h)))["GoboMatMul"] == 2


def _tanh_gelu(g, h):
    cubic = g.op("Add", h, g.op("Mul", g.op("Mul", g.op("Mul", h, h), h), g.scalar(0.044715)))
    gate = g.op("Add", g.op("Tanh", g.op("Mul", cubic, g.scalar(0.7978846))), g.scalar(1))
    return g.op("Div", g.op("Mul", gate, h), g.scalar(2))


@pytest.mark.parametrize(
    "activation",
    [
        _tanh_gelu,
        lambda g, h: g.op("Gelu", h, approximate="tanh"),
        lambda g, h: g.op("Mul", h, g.op("Sigmoid", g.op("Mul", h, g.scalar(1.702)))),
        lambda g, h: g.op("Mul", g.op("Sigmoid", h), h),
        lambda g, h: g.op("Relu", h),
    ],
)
def test_the_other_usual_activations_fuse(activation):
    g = Layers(opset=20)
    assert g.compiled(g.feed_forward(g.tokens(), lambda h: activation(g, h))) == {"GoboDense": 1}


def test_a_hidden_layer_that_is_also_an_output_stays():
    g = Layers()
    hidden = g.gelu(g.linear(g.tokens()))
    assert g.compiled(g.linear(hidden), hidden)["GoboMatMul"] == 2


@pytest.mark.parametrize("opset", [11, 17])
def test_a_residual_and_its_norm_join_the_layer_before_them(opset):
    g = Layers(opset)
    x = g.norm(g.op("Add", g.tokens("residual"), g.linear(g.tokens())))
    y = g.norm(g.op("Add", g.feed_forward(x), x))
    assert g.compiled(y) == {"GoboLinearNorm": 1, "GoboFeedForwardNorm": 1}


def test_a_feed_forward_takes_another_residual_than_its_input():
    g = Layers()
    y = g.norm(g.op("Add", g.feed_forward(g.tokens()), g.tokens("residual")))
    assert g.compiled(y) == {"GoboDense": 1}


def broadcast_residual(g):
    return [g.norm(g.op("Add", g.linear(g.tokens()), g.x(1, TOKENS, WIDTH, name="residual")))]


def norm_over_tokens(g):
    x = g.tokens()
    return [g.norm(g.op("Add", g.linear(x), x), axis=1)]


def sum_used_again(g):
    """As in models that normalize before each block."""
    x = g.tokens()
    total = g.op("Add", g.linear(x), x)
    return [g.op("Add", g.norm(total), total)]


@pytest.mark.parametrize("form", [broadcast_residual, norm_over_tokens, sum_used_again])
def test_other_norms_are_left_alone(form):
    g = Layers()
    assert g.compiled(*form(g)).keys() & {"LayerNormalization", "ReduceMean"}


def _gemm(g, x, *sizes):
    y = g.op("Gemm", g.op("Reshape", x, [-1, WIDTH]), g.weight(WIDTH, WIDTH), g.normal(WIDTH))
    return g.reshape(y, *sizes, WIDTH)


def test_layers_written_as_gemm_between_reshapes_fuse():
    g = Layers()
    x = g.tokens()
    sizes = g.size(x, 0), g.size(x, 1)
    y = _gemm(g, g.gelu(_gemm(g, x, *sizes)), *sizes)
    assert g.compiled(y) == {"GoboFeedForward": 1}


def test_a_reshape_to_another_shape_stays():
    g = Layers()
    x = g.tokens()
    assert g.compiled(_gemm(g, x, g.size(x, 1), g.size(x, 0)))["Reshape"] == 2


def test_parameters_may_stand_behind_identity():
    g = Layers()
    x, gamma = g.tokens(), g.tensor(g.normal(WIDTH))
    y = g.op("LayerNormalization", g.op("Add", g.linear(x), x), gamma, g.op("Identity", gamma))
    assert g.compiled(y) == {"GoboLinearNorm": 1}
