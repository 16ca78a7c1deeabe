-- A PI field controller at baseband, between two AXI-Stream ports. A word has I in its low half
-- and Q in its high half.
library ieee;
use ieee.std_logic_1164.all;
use ieee.numeric_std.all;

entity llrf_stream_pi is
    generic (
        KP : integer := 930;  -- DAC counts for each ADC count, times 2^8
        KI : integer := 1060; -- the same for each sample, times 2^16
        LIMIT : integer := 28000
    );
    port (
        clk, reset, rf_permit : in std_logic;
        setpoint : in std_logic_vector(31 downto 0);
        s_axis_tdata : in std_logic_vector(31 downto 0);
        s_axis_tvalid : in std_logic;
        s_axis_tready : out std_logic;
        m_axis_tdata : out std_logic_vector(31 downto 0);
        m_axis_tvalid : out std_logic;
        m_axis_tready : in std_logic
    );
end;

architecture rtl of llrf_stream_pi is
    subtype sum is signed(39 downto 0); -- DAC counts times 2^16
    constant HIGHEST : sum := shift_left(to_signed(LIMIT, sum'length), 16);
begin
    s_axis_tready <= m_axis_tready or not m_axis_tvalid;

    process (clk) begin
        if rising_edge(clk) then
            if reset then
                m_axis_tvalid <= '0';
            elsif s_axis_tready then
                m_axis_tvalid <= s_axis_tvalid;
            end if;
        end if;
    end process;

    axes : for axis in 0 to 1 generate
        subtype half is natural range 16 * axis + 15 downto 16 * axis;
        signal integral : sum;
    begin
        process (clk)
            variable miss : signed(16 downto 0);
            variable asked, limited : sum;
        begin
            if rising_edge(clk) then
                if reset or (s_axis_tvalid and s_axis_tready and not rf_permit) then
                    integral <= (others => '0');
                    m_axis_tdata(half) <= (others => '0');
                elsif s_axis_tvalid and s_axis_tready then
                    miss := resize(signed(setpoint(half)), 17) - signed(s_axis_tdata(half));
                    asked := integral + shift_left(resize(miss * KP, sum'length), 8);
                    limited := maximum(-HIGHEST, minimum(asked, HIGHEST));
                    -- Anti-windup: it stops integrating towards a limit that it has reached.
                    if limited = asked or (miss > 0) /= (asked > 0) then
                        integral <= integral + miss * KI;
                    end if;
                    m_axis_tdata(half) <= std_logic_vector(limited(31 downto 16));
                end if;
            end if;
        end process;
    end generate;
end;
