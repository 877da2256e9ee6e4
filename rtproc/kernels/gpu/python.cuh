// What code from `translate.py` needs to mean what it means in numba. Names from Python end in `_`.
// Numbers are int, float and Complex. Whatever would lose a value by its type does not compile.

namespace py {

template <class A, class B> constexpr bool same = false;
template <class A> constexpr bool same<A, A> = true;

template <int I> struct Fixed {  // an index that is a constant
    INLINE constexpr operator int() const { return I; }
};

struct Complex {
    float real_, imag_;
    Complex() = default;
    INLINE Complex(float real, float imag = 0) : real_(real), imag_(imag) {}
};

INLINE Complex operator-(Complex a) { return {-a.real_, -a.imag_}; }
INLINE Complex operator+(Complex a, Complex b) { return {a.real_ + b.real_, a.imag_ + b.imag_}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.real_ - b.real_, a.imag_ - b.imag_}; }
INLINE Complex operator*(Complex a, float b) { return {a.real_ * b, a.imag_ * b}; }
INLINE Complex operator*(float a, Complex b) { return b * a; }
INLINE Complex operator*(Complex a, Complex b) {
    return {a.real_ * b.real_ - a.imag_ * b.imag_, a.real_ * b.imag_ + a.imag_ * b.real_};
}

// A value as a variable holds it.
template <class T> INLINE T local(const T& value) { return value; }

template <class T> constexpr int rank = 0;
template <> constexpr int rank<bool> = 1;
template <> constexpr int rank<int> = 2;
template <> constexpr int rank<unsigned> = 2;
template <> constexpr int rank<float> = 3;
template <> constexpr int rank<Complex> = 4;

template <class T, class U> INLINE T as(const U& value) {
    static_assert(same<T, U> || (rank<U> && rank<T> >= rank<U>), "a variable must keep one type");
    return value;
}

template <class T> INLINE void set(T& target, const auto& value) { target = as<T>(value); }

template <class T> struct Iterator {
    const T& items;
    int place;
    INLINE auto operator*() const { return local(items(place)); }
    INLINE void operator++() { ++place; }
    INLINE bool operator!=(int end) const { return place < end; }
};

template <class... T> struct Tuple {
    INLINE void each(auto) {}
};
template <class First, class... Rest> struct Tuple<First, Rest...> {
    First first;
    Tuple<Rest...> rest;

    template <int I> INLINE auto operator()(Fixed<I>) const {
        if constexpr (I == 0) return first;
        else return rest(Fixed<I - 1>{});
    }
    INLINE First operator()(int place) const {
        CHECK_INDEX(place, 1 + int(sizeof...(Rest)));
        if constexpr (sizeof...(Rest) == 0) return first;
        else return place ? as<First>(rest(place - 1)) : first;
    }
    INLINE void each(auto visit) { visit(first), rest.each(visit); }
    INLINE Iterator<Tuple> begin() const { return {*this, 0}; }
    INLINE int end() const { return 1 + sizeof...(Rest); }
};

INLINE Tuple<> tuple() { return {}; }
template <class First, class... Rest> INLINE auto tuple(const First& first, const Rest&... rest) {
    return Tuple<decltype(local(first)), decltype(local(rest))...>{local(first), tuple(rest...)};
}

template <class T, int N> INLINE int len(const Array<T, N>& array) { return array.shape[0]; }
template <class... T> INLINE int len(const Tuple<T...>&) { return sizeof...(T); }

INLINE float divide(int a, int b) { return float(a) / b; }
template <class A, class B> INLINE auto divide(const A& a, const B& b) {
    if constexpr (rank<A> && rank<B> && rank<A> < 3 && rank<B> < 3) return float(a) / b;
    else return a / b;
}
INLINE int floor_divide(auto a, auto b) {
    const int top = as<int>(a), bottom = as<int>(b), whole = top / bottom;
    return whole - (whole * bottom != top && (top < 0) != (bottom < 0));
}
INLINE int modulo(auto a, auto b) { return a - floor_divide(a, b) * b; }

INLINE int both(int a, int b) { return a & b; }
INLINE int either(int a, int b) { return a | b; }
INLINE bool both(bool a, bool b) { return a && b; }
INLINE bool either(bool a, bool b) { return a || b; }

template <int N> INLINE auto power(const auto& x) {
    if constexpr (N == 1) return x;
    else if constexpr (N % 2) return power<N - 1>(x) * x;
    else return power<N / 2>(x * x);
}

// As in Python, these keep a NaN that comes first, and ignore one that comes later.
INLINE auto min(auto a, auto b) { return b < a ? b : a; }
INLINE auto max(auto a, auto b) { return b > a ? b : a; }
INLINE auto min(auto a, auto b, auto c, auto... more) { return min(min(a, b), c, more...); }
INLINE auto max(auto a, auto b, auto c, auto... more) { return max(max(a, b), c, more...); }

INLINE int abs(int x) { return x < 0 ? -x : x; }
INLINE float abs(float x) { return ::fabsf(x); }
INLINE float abs(Complex z) { return ::sqrtf(z.real_ * z.real_ + z.imag_ * z.imag_); }

INLINE float infinity() { return __int_as_float(0x7f800000); }
INLINE float not_a_number() { return __int_as_float(0x7fc00000); }

}  // namespace py
